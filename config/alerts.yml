# Prometheus alert rules. They take the scrape job to be called caddis.
groups:
  - name: caddis
    rules:
      - alert: CaddisDown
        expr: up{job="caddis"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: CaddisRestarting
        expr: resets(caddis_uptime_seconds[30m]) >= 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has restarted {{ $value }} times in half an hour."

      - alert: CaddisCannotSave
        expr: caddis_store_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot save. /healthz says why."

      - alert: CaddisDiskSlow
        expr: rate(caddis_store_sync_seconds_sum[5m]) / rate(caddis_store_sync_seconds_count[5m]) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.instance }} takes {{ $value | humanizeDuration }} to sync."

      # The causes that are left out are ordinary, or somebody's wish.
      - alert: CaddisDroppingMessages
        expr: increase(caddis_messages_dropped_total{cause!~"offline|denied|expired|superseded|session_ended|session_deleted|group_ended|withdrawn"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops messages: {{ $labels.cause }}."

      - alert: CaddisRefusingMessages
        expr: increase(caddis_refusals_total{cause=~"queue_full|memory_budget|store_full|too_many_retained"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no room for messages: {{ $labels.cause }}."

      - alert: CaddisLoginsFailing
        expr: sum without (cause) (rate(caddis_connections_refused_total{cause=~"bad_login|too_many_failures|hashing_busy|callback_failed"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses more than one login a second."

      - alert: CaddisMemoryBudgetNearlyFull
        expr: caddis_memory_used_bytes / caddis_memory_budget_bytes > 0.75
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its memory budget."

      - alert: CaddisFilesNearlyExhausted
        expr: process_open_fds / process_max_fds > 0.9 and on (job, instance) caddis_build_info
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} can soon take no more connections."

      - alert: CaddisBridgeDown
        expr: caddis_bridge_connected == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The bridge {{ $labels.bridge }} of {{ $labels.instance }} is down."

      - alert: CaddisCertificateExpiring
        expr: caddis_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A certificate in {{ $labels.key }} of {{ $labels.name }} has less than 14 days left."

      - alert: CaddisNodeNotServing
        expr: caddis_cluster_serving == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The node {{ $labels.instance }} can serve no client. /healthz says why."

      - alert: CaddisPartitionWithoutOwner
        expr: caddis_cluster_partitions_without_owner > 0 and caddis_cluster_serving == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} finds no owner for {{ $value }} of the partitions."

      - alert: CaddisOwnerUnsteady
        expr: changes(caddis_cluster_epoch[30m]) >= 5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has seen {{ $value }} changes of owner in half an hour."

      - alert: CaddisNoStandby
        expr: caddis_cluster_nodes < 2
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "No other node could take over from {{ $labels.instance }}."

      - alert: CaddisLogUnderReplicated
        expr: caddis_cluster_log_replicas_current < caddis_cluster_log_replicas
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} finds a NATS server down or behind."

      - alert: CaddisNodesDiffer
        expr: caddis_cluster_nodes_access_differs > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} finds nodes whose logins or rules are not the owner's."
