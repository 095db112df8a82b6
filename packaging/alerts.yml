# Example Prometheus rules. They assume that the scrape job is named "syngate".
groups:
  - name: syngate
    rules:
      - alert: SyngateDown
        expr: up{job="syngate"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "syngate on {{ $labels.instance }} does not answer, so its engine services are down"
      - alert: SyngateSynFlood
        expr: rate(syngate_gate_packets_total{reason="syn_cookie"}[1m]) > 50000
        for: 2m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.service }} answers {{ $value | humanize }} SYNs a second with cookies"
      - alert: SyngateServiceObstructed
        expr: syngate_service_obstructed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Linux answers the SYNs of {{ $labels.service }}; `syngate status` says why"
      - alert: SyngateFastOpenLimit
        expr: rate(syngate_gate_events_total{event="fastopen_over_limit"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} refuses Fast Open data at its limit; see `syngate limit set`"
      - alert: SyngateFramesLost
        expr: >
          rate(syngate_runtime_rx_ring_full_total[5m]) + rate(syngate_runtime_rx_dropped_total[5m])
          > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The workers on {{ $labels.instance }} do not keep up; add queues or nodes"
      - alert: SyngateQueueUnserved
        expr: rate(syngate_gate_packets_total{reason="no_socket"}[5m]) > 0
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has receive queues without a worker; restart syngate"
      - alert: SyngateNearLimit
        expr: >
          syngate_connections / syngate_connections_limit > 0.8
          or syngate_buffer_bytes / syngate_buffer_limit_bytes > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit of connections or buffer memory"
      - alert: SyngateBackendFailing
        expr: >
          rate(syngate_runtime_backend_unreachable_total[5m])
          + rate(syngate_runtime_backend_timed_out_total[5m]) > 0
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} resets clients because a backend does not accept"
      - alert: SyngateBackendDown
        expr: syngate_backend_down == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} refuses new clients because its backend is down"
      - alert: SyngateSecretFileUnusable
        expr: syngate_secret_file_usable == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs on its last secret, and would not start again"
      - alert: SyngateReloadRefused
        expr: syngate_last_reload_succeeded == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration; see its log"
