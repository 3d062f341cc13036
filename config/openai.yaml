# Token budgets for each API key, before an OpenAI-style API such as vLLM's or Ollama's.
#   rlbpf run --policy config/openai.yaml --listen :8080 --upstream http://127.0.0.1:8000
version: 1

limits:
  # The backend checks the keys. This bounds a client that makes them up.
  address:
    rate: ${REQUEST_RATE:-1200/m}
  tokens:
    key: bearer
    missing_key: reject
    rate: ${TOKEN_RATE:-100000/m}
    count: {not_status: [5xx]}
    cost:
      # Held while a request runs, and kept if its response has no figure. Set it to a large request's
      # tokens: a `background` response pays only this, and a stream without `include_usage` this or
      # its number of events.
      reserve: ${TOKEN_RESERVE:-1000}
      from:
        - response_json:usage.total_tokens            # completions, embeddings and whole responses
        - response_json:response.usage.total_tokens   # a stream of the Responses API

routes:
  - match: {methods: [POST]}
    limits: [address, tokens]
  # Fetching a stored response shows its usage again, but spends no tokens.
  - limits: [address]

response:
  body: >-
    {"error":{"message":"Rate limit '{name}' reached. Try again in {retry_after}
    seconds.","type":"rate_limit_error","param":null,"code":"rate_limit_exceeded"}}
