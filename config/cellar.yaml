# Stands in for Cellar's rate limiter, and reads its RATE_LIMIT_* variables. See docs/replacing.md.
#   rlbpf run --policy config/cellar.yaml --listen :8080 --upstream http://127.0.0.1:8081 --redis redis://127.0.0.1
version: 1
enabled: ${RATE_LIMIT_ENABLED:-true}
fail_mode: fail_open

# Cellar believes the leftmost address from anyone. Here only these peers are believed.
client_ip:
  pick: leftmost
  trusted_proxies: "${RATE_LIMIT_TRUSTED_PROXIES:-127.0.0.0/8, ::1, 10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16, fc00::/7}"

limits:
  tier1: &tier
    algorithm: sliding_window
    sync: exact
    count_denied: true
    rate: ${RATE_LIMIT_TIER1_REQUESTS_PER_WINDOW:-300}/${RATE_LIMIT_WINDOW_SECONDS:-60}s
  tier2:
    <<: *tier
    rate: ${RATE_LIMIT_TIER2_REQUESTS_PER_WINDOW:-600}/${RATE_LIMIT_WINDOW_SECONDS:-60}s
  tier3:
    <<: *tier
    rate: ${RATE_LIMIT_TIER3_REQUESTS_PER_WINDOW:-1200}/${RATE_LIMIT_WINDOW_SECONDS:-60}s
  health:
    <<: *tier
    rate: ${RATE_LIMIT_HEALTH_CHECK_REQUESTS_PER_WINDOW:-1200}/${RATE_LIMIT_WINDOW_SECONDS:-60}s

# Each path as Cellar's manual spells it, and as its server does.
routes:
  - limits: [tier1]
    match:
      methods: [POST]
      path:
        - /api/v1/secret
        - /api/v2/secret
        - /api/v1/secret/:id/access
        - /api/v2/secret/:id/access
        - /v1/secrets
        - /v2/secrets
        - /v1/secrets/:id/access
        - /v2/secrets/:id/access
  - limits: [tier2]
    match:
      methods: [GET, DELETE]
      path:
        - /api/v1/secret/:id
        - /api/v2/secret/:id
        - /v1/secrets/:id
        - /v2/secrets/:id
  - limits: [tier3]
    match: {methods: [GET], path: [/api/v2/config, /v2/config]}
  - limits: [health]
    match: {methods: [GET], path: /health-check}

response:
  reset: unix
  content_type: application/json
  body: '{"error":"rate limit exceeded"}'
