# Envoy asks 'rlbpf run --check-listen 127.0.0.1:9470' about each request.

static_resources:
  listeners:
    - address:
        socket_address: {address: 0.0.0.0, port_value: 80}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # Appends the peer to X-Forwarded-For. Without it, a client chooses its own address.
                use_remote_address: true
                # Below rlbpf's --max-header-size, so that no client can make its own check fail.
                max_request_headers_kb: 24
                route_config:
                  virtual_hosts:
                    - name: application
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: application}
                http_filters:
                  # Envoy takes a 5xx for a failed check and lets the request pass,
                  # so refusals come as 403 and are restored here.
                  - name: envoy.filters.http.lua
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                      default_source_code:
                        inline_string: |
                          function envoy_on_response(response)
                            local headers = response:headers()
                            local status = headers:get("x-rlbpf-status")
                            if status == nil then return end
                            local body = headers:get("x-rlbpf-body") or ""
                            headers:replace(":status", status)
                            headers:replace("content-length", #body)
                            headers:replace("content-type", headers:get("x-rlbpf-content-type") or "text/plain")
                            headers:remove("x-rlbpf-status")
                            headers:remove("x-rlbpf-body")
                            headers:remove("x-rlbpf-content-type")
                            response:body(true):setBytes(body)
                          end
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: true
                      allowed_headers:
                        patterns:
                          - safe_regex: {regex: ".*"}
                      # The check itself has the request's method, path and host, and no body.
                      disallowed_headers:
                        patterns:
                          - safe_regex: {regex: "x-forwarded-(method|uri|host)|connection|upgrade|expect"}
                      http_service:
                        server_uri: {uri: "http://rlbpf", cluster: rlbpf, timeout: 1s}
                        authorization_request:
                          headers_to_add:
                            - {key: x-rlbpf-refuse-with-403, value: "1"}
                        authorization_response:
                          allowed_client_headers_on_success:
                            patterns:
                              - prefix: x-ratelimit-
                              - prefix: ratelimit
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: rlbpf
      connect_timeout: 1s
      # Envoy's default is 1,024 checks at once, beyond which requests would pass unchecked.
      circuit_breakers:
        thresholds:
          - {max_connections: 16384, max_pending_requests: 16384, max_requests: 16384}
      load_assignment:
        cluster_name: rlbpf
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9470}
    - name: application
      load_assignment:
        cluster_name: application
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 3000}
