# Prometheus alert rules. They expect the scrape job to be named rlbpf.
groups:
  - name: rlbpf
    rules:
      - alert: RlbpfDown
        expr: up{job="rlbpf"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "rlbpf on {{ $labels.instance }} does not answer"
          description: The kernel programs go on, but the proxy does not. See 'journalctl -u rlbpf'.

      - alert: RlbpfNotAttached
        expr: rlbpf_attached == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Packets on {{ $labels.interface }} of {{ $labels.instance }} are not limited"
          description: The interface is missing or refuses the program. Run 'rlbpf status' and 'rlbpf doctor'.

      - alert: RlbpfPolicyNotApplied
        expr: rlbpf_policy_reload_failed == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its policy file"
          description: The policy before it is still in force. 'rlbpf status' gives the cause; mend the file and reload.

      - alert: RlbpfRedisDown
        expr: rlbpf_redis_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot share counts through Redis"
          description: Each shared limit follows its fail_mode meanwhile. 'rlbpf status' gives the cause.

      - alert: RlbpfRedisFallbacks
        expr: sum without (fail_mode) (rate(rlbpf_redis_fallbacks_total[5m])) > 0.1 and rlbpf_redis_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Redis is up, but {{ $labels.instance }} decides requests without it"
          description: It answers too slowly or has no room for new keys. 'rlbpf status' says which.

      - alert: RlbpfBackendsFailing
        expr: rate(rlbpf_upstream_failures_total[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Backends of {{ $labels.instance }} fail or time out"
          description: "'journalctl -u rlbpf' has the details. Check the backends."

      - alert: RlbpfRefusingMostRequests
        expr: |
          sum without (action) (rate(rlbpf_requests_total{action="limited"}[5m]))
            / sum without (action) (rate(rlbpf_requests_total[5m])) > 0.5
          and sum without (action) (rate(rlbpf_requests_total[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Limit {{ $labels.limit }} on {{ $labels.instance }} refuses most requests"
          description: An attack, or a limit set too low. See who in 'rlbpf top'; undo with 'rlbpf policy rollback'.

      - alert: RlbpfTableFull
        expr: rate(rlbpf_evictions_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The table of {{ $labels.table }} on {{ $labels.instance }} forgets clients early"
          description: Unless a spoofed flood is under way, raise max-{{ $labels.table }}.

      - alert: RlbpfBanTableFull
        expr: increase(rlbpf_ban_overflows_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room for more bans"
          description: See 'rlbpf ban list', and make the bans shorter.

      - alert: RlbpfRefusingConnections
        expr: rate(rlbpf_http_connections_refused_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at a bound on connections"
          description: If the clients are genuine, raise max-connections or max-client-connections.

      - alert: RlbpfShortOfDescriptors
        expr: process_open_fds{job="rlbpf"} / process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "rlbpf on {{ $labels.instance }} uses over 80% of its file descriptors"
          description: Raise LimitNOFILE, or lower max-connections.

      - alert: RlbpfLosingAccessLog
        expr: increase(rlbpf_access_log_lost_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops lines of its access log"
          description: The disk is full or too slow. Free space, or move the log.
