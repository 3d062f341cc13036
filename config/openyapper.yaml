# Stands in for OpenYapper's rate limiter, and reads its APP__SECURITY__* variables. See docs/replacing.md.
#   psql -c "\copy api_keys to api_keys.csv csv header"
#   API_KEYS_FILE=$PWD/api_keys.csv rlbpf policy apply config/openyapper.yaml
version: 1
fail_mode: fail_open

# The names `ip` and `key` make the Redis keys the same as OpenYapper's own.
limits:
  ip:
    algorithm: fixed_window
    sync: exact
    count_denied: true
    rate:
      - ${APP__SECURITY__RATE_LIMIT_PER_SECOND:-50}/s
      - ${APP__SECURITY__RATE_LIMIT_PER_MINUTE:-500}/m
    exempt: &loopback [127.0.0.0/8, "::1"]
  key:
    algorithm: fixed_window
    sync: exact
    count_denied: true
    key: header:X-API-Key
    keys_file: ${API_KEYS_FILE:-}
    unknown_keys: skip   # OpenYapper itself refuses them
  burst:
    algorithm: concurrency
    max: ${APP__SECURITY__RATE_LIMIT_BURST:-20}
    exempt: *loopback

routes:
  - limits: [ip, key, burst]

response:
  content_type: application/problem+json
  body: >-
    {"type":"https://openyapper.dev/errors/rate_limited","title":"Rate Limited","status":429,"detail":"Rate
    limit exceeded: {count} requests per {window} exceeded (limit: {limit})","code":"RATE_LIMITED"}
