# Does the work of fail2ban's four nginx jails, and bans in the kernel. See docs/bans.md.
#   rlbpf run --policy config/fail2ban.yaml --interface eth0 --listen :80 --upstream http://127.0.0.1:8080
version: 1

limits:
  limit-req:
    rate: ${REQUEST_RATE:-50/s}
    burst: ${REQUEST_BURST:-200}
    ban: {after: 5, within: 10m, for: 10m}

  # Five failures fill each of the others, and the first request that it then refuses earns the ban.
  # They reserve nothing, so a browser's parallel requests are never held.
  bad-request: &jail
    algorithm: sliding_window
    rate: 5/10m
    count: {status: [400], reserve: false}
    ban: {after: 1, within: 10m, for: 10m}
  http-auth:
    <<: *jail
    # Neither a browser's first, empty attempt nor an expired token is a guess.
    when: {headers: [{name: Authorization, regex: '(?i)^basic\s'}]}
    count: {status: [401], reserve: false}
  botsearch:
    <<: *jail
    count: {status: [404], reserve: false}

routes:
  # Where scanners look for webmail, database consoles, WordPress and CGI programs.
  - match:
      path_regex: '(?i)^/(roundcube|(ext|web|v-?web)?mail|horde|(typo3/|xampp/|admin/)?(pma|(php)?myadmin)|mysqladmin|wp-(login|signup|admin)|cgi-bin)([^a-z]|$)'
    limits: [limit-req, bad-request, http-auth, botsearch]
  - limits: [limit-req, bad-request, http-auth]
