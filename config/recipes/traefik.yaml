# Traefik asks 'rlbpf run --check-listen 127.0.0.1:9470' about each request.
# traefik --entryPoints.web.address=:80 --providers.file.filename=traefik.yaml

http:
  middlewares:
    rlbpf:
      forwardAuth:
        address: http://127.0.0.1:9470
        # With true, the method, host and path could come from the request's own headers.
        trustForwardHeader: false
  routers:
    application:
      rule: PathPrefix(`/`)
      middlewares: [rlbpf]
      service: application
  services:
    application:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
