# The policy in force when no other is given. It limits web traffic alone, so it is safe on any host:
# SSH, DNS and the replies to the host's own connections match no rule.
# docs/policy.md describes every field. Change a copy and run `rlbpf policy apply -f FILE`.
version: 1

# `detect` counts and logs what would be refused, and lets it pass.
mode: block

# In the kernel, with a bucket for each source address (each /64 in IPv6).
packets:
  # Only a finished handshake counts, so forged packets cost a client nothing, and transfers are never slowed.
  # For a port that is forwarded or goes through DNAT, write `syn: true` in the match and `count: packets`.
  - name: web-connections
    match: {protocol: tcp, ports: [80, 443]}
    count: handshakes
    rate: 200/s
    burst: 1000

# In the proxy. Generous, as a whole office may share one address.
limits:
  per-ip:
    key: ip
    rate: 200/s
    burst: 1000
    # With --redis, only a heavy client is counted there, so ordinary requests never wait for it.
    sync: async

# The first route that matches applies; one with no `match` takes every request.
routes:
  - limits: [per-ip]

# Behind a load balancer, name it here, or all its clients count as one.
# client_ip:
#   trusted_proxies: [10.0.0.0/8]
