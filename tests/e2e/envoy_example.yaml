# A file as envoyproxy/ratelimit reads it.
domain: shop
descriptors:
  - key: remote_address
    rate_limit:
      unit: second
      requests_per_unit: 1000
  - key: remote_address
    value: 203.0.113.9
    rate_limit:
      unit: second
      requests_per_unit: 0
  - key: generic_key
    value: checkout
    descriptors:
      - key: user
        rate_limit:
          name: per_user
          unit: minute
          requests_per_unit: 20
      - key: user
        value: monitor
        rate_limit:
          unlimited: true
  - key: plan
    value: 200
    rate_limit:
      replaces:
        - name: per_user
      unit: month
      requests_per_unit: 50000
  - key: path
    value: /files/*
    share_threshold: true
    shadow_mode: true
    rate_limit:
      unit: hour
      requests_per_unit: 300
  - key: api_key
    value: sk-live-1234
    quota_mode: true
    rate_limit:
      unit: day
      requests_per_unit: 5
