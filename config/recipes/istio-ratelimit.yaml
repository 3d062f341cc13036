# Istio's ingress gateway asks rlbpf about each request, with the descriptors of envoy-ratelimit.yaml.
# It expects a Service 'rlbpf' in the namespace 'default', whose port 8081 is named 'grpc' and leads to --rls-listen.
# The tests run both patches in Envoy. They have not been run in Istio.

apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: rlbpf-service
  namespace: istio-system
spec:
  workloadSelector:
    labels: {istio: ingressgateway}
  configPatches:
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: envoy.filters.http.router}
      patch:
        operation: INSERT_BEFORE
        value:
          name: envoy.filters.http.ratelimit
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
            domain: edge
            timeout: 0.02s
            enable_x_ratelimit_headers: DRAFT_VERSION_03
            rate_limit_service:
              transport_api_version: V3
              grpc_service:
                envoy_grpc:
                  cluster_name: outbound|8081||rlbpf.default.svc.cluster.local
                  # The cluster's name is not a valid host.
                  authority: rlbpf.default.svc.cluster.local
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: rlbpf-descriptors
  namespace: istio-system
spec:
  workloadSelector:
    labels: {istio: ingressgateway}
  configPatches:
    - applyTo: VIRTUAL_HOST
      match:
        context: GATEWAY
      patch:
        operation: MERGE
        value:
          rate_limits:
            # Behind a load balancer, set Istio's numTrustedProxies, or this is the balancer's address.
            - actions:
                - remote_address: {}
            - actions:
                - request_headers: {header_name: x-api-key, descriptor_key: api_key}
