environment "production"
# No keep-alive: Puma 5.6 never answers a malformed request on a connection that it has kept.
queue_requests false
