groups:
  - name: ndnweave
    rules:
      - alert: NdnweaveSiteDown
        expr: up{job="ndnweave"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }} does not answer."
      - alert: NdnweaveDaemonDown
        expr: ndnweave_daemon_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.daemon }} at {{ $labels.site }} is down."
      - alert: NdnweaveDaemonKeepsRestarting
        expr: increase(ndnweave_daemon_restarts_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.daemon }} at {{ $labels.site }} keeps ending."
      - alert: NdnweaveLinkDown
        expr: ndnweave_link_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.site }} to {{ $labels.neighbour }} is down. `ndnweave status` says why."
      - alert: NdnweaveBrokerUnreachable
        expr: ndnweave_broker_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.daemon }} at {{ $labels.site }} cannot reach the broker."
      - alert: NdnweaveNoControllerInCharge
        expr: max(ndnweave_in_charge) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No controller is in charge."
      - alert: NdnweaveCertificateExpires
        expr: ndnweave_expiry_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} at {{ $labels.site }} expires within 30 days."
      - alert: NdnweaveRouterCertificateExpires
        expr: ndnweave_certificate_expiry_seconds - time() < 7 * 86400
        labels: {severity: critical}
        annotations:
          summary: "The router at {{ $labels.site }} uses a certificate that expires within a week."
      - alert: NdnweaveSourceOutage
        expr: ndnweave_source_outage == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The source of a server at {{ $labels.site }} has an outage."
      - alert: NdnweaveCacheDiskFailed
        expr: ndnweave_cache_disk_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The cache's disk at {{ $labels.site }} is full or failing."
      - alert: NdnweaveProtectionIncomplete
        expr: ndnweave_unprotected_contents > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} contents lack their protection."
      - alert: NdnweaveGatewayFails
        expr: sum by (site) (rate(ndnweave_gateway_responses_total{status=~"5.."}[5m]))
          > 0.05 * sum by (site) (rate(ndnweave_gateway_responses_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the responses at {{ $labels.site }} are failures."
