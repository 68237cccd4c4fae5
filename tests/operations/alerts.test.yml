# Each alert is quiet at first, and then fires.
rule_files: [../../config/alerts.yml]
tests:
  - name: CaddisDown
    interval: 1m
    input_series:
      - { series: 'up{job="caddis", instance="a"}', values: 1 0 1 0x5 }
    alert_rule_test:
      - { alertname: CaddisDown, eval_time: 2m }
      - alertname: CaddisDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, job: caddis, instance: a }
            exp_annotations: { summary: "a does not answer." }

  - name: CaddisRestarting
    interval: 1m
    input_series:
      - { series: 'caddis_uptime_seconds{job="caddis", instance="a"}', values: 900 30 90 20 80 10 }
    alert_rule_test:
      - { alertname: CaddisRestarting, eval_time: 4m }
      - alertname: CaddisRestarting
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a }
            exp_annotations: { summary: "a has restarted 3 times in half an hour." }

  - name: CaddisCannotSave
    interval: 1m
    input_series:
      - { series: 'caddis_store_failing{job="caddis", instance="a"}', values: 0 1 0 1 1 }
    alert_rule_test:
      - { alertname: CaddisCannotSave, eval_time: 2m }
      - alertname: CaddisCannotSave
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: caddis, instance: a }
            exp_annotations: { summary: "a cannot save. /healthz says why." }

  - name: CaddisDiskSlow
    interval: 1m
    input_series:
      - { series: 'caddis_store_sync_seconds_sum{job="caddis", instance="a"}', values: 0+1x20 50+30x20 }
      - { series: 'caddis_store_sync_seconds_count{job="caddis", instance="a"}', values: 0+60x41 }
    alert_rule_test:
      - { alertname: CaddisDiskSlow, eval_time: 20m }
      - alertname: CaddisDiskSlow
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a }
            exp_annotations: { summary: "The disk of a takes 500ms to sync." }

  - name: CaddisDroppingMessages
    interval: 1m
    input_series:
      - { series: 'caddis_messages_dropped_total{job="caddis", instance="a", cause="offline"}', values: 0+100x10 }
      - { series: 'caddis_messages_dropped_total{job="caddis", instance="a", cause="queue_full"}', values: 0x5 1x4 }
    alert_rule_test:
      - { alertname: CaddisDroppingMessages, eval_time: 5m }
      - alertname: CaddisDroppingMessages
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a, cause: queue_full }
            exp_annotations: { summary: "a drops messages: queue_full." }

  - name: CaddisRefusingMessages
    interval: 1m
    input_series:
      - { series: 'caddis_refusals_total{job="caddis", instance="a", cause="denied"}', values: 0+100x10 }
      - { series: 'caddis_refusals_total{job="caddis", instance="a", cause="store_full"}', values: 0x5 1x4 }
    alert_rule_test:
      - { alertname: CaddisRefusingMessages, eval_time: 5m }
      - alertname: CaddisRefusingMessages
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a, cause: store_full }
            exp_annotations: { summary: "a has no room for messages: store_full." }

  - name: CaddisLoginsFailing
    interval: 1m
    input_series:
      - { series: 'caddis_connections_refused_total{job="caddis", instance="a", cause="bad_login"}', values: 0+5x20 200+120x20 }
    alert_rule_test:
      - { alertname: CaddisLoginsFailing, eval_time: 20m }
      - alertname: CaddisLoginsFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a }
            exp_annotations: { summary: "a refuses more than one login a second." }

  - name: CaddisMemoryBudgetNearlyFull
    interval: 1m
    input_series:
      - { series: 'caddis_memory_used_bytes{job="caddis", instance="a"}', values: 50x9 80x9 }
      - { series: 'caddis_memory_budget_bytes{job="caddis", instance="a"}', values: 100x19 }
    alert_rule_test:
      - { alertname: CaddisMemoryBudgetNearlyFull, eval_time: 9m }
      - alertname: CaddisMemoryBudgetNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a }
            exp_annotations: { summary: "a uses 80% of its memory budget." }

  - name: CaddisFilesNearlyExhausted
    interval: 1m
    input_series:
      - { series: 'process_open_fds{job="caddis", instance="a"}', values: 50x9 95x9 }
      - { series: 'process_max_fds{job="caddis", instance="a"}', values: 100x19 }
      - { series: 'caddis_build_info{job="caddis", instance="a", version="1"}', values: 1x19 }
      - { series: 'process_open_fds{job="other"}', values: 99x19 }
      - { series: 'process_max_fds{job="other"}', values: 100x19 }
    alert_rule_test:
      - { alertname: CaddisFilesNearlyExhausted, eval_time: 9m }
      - alertname: CaddisFilesNearlyExhausted
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a }
            exp_annotations: { summary: "a can soon take no more connections." }

  - name: CaddisBridgeDown
    interval: 1m
    input_series:
      - { series: 'caddis_bridge_connected{job="caddis", instance="a", bridge="central"}', values: 1 0 0 1 0x9 }
    alert_rule_test:
      - { alertname: CaddisBridgeDown, eval_time: 6m }
      - alertname: CaddisBridgeDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a, bridge: central }
            exp_annotations: { summary: "The bridge central of a is down." }

  - name: CaddisCertificateExpiring
    interval: 1m
    input_series:
      - { series: 'caddis_certificate_expiry_timestamp_seconds{job="caddis", instance="a", key="bridges.cert", name="central"}', values: 1209900x10 }
    alert_rule_test:
      - { alertname: CaddisCertificateExpiring, eval_time: 4m }
      - alertname: CaddisCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a, key: bridges.cert, name: central }
            exp_annotations: { summary: "A certificate in bridges.cert of central has less than 14 days left." }

  - name: CaddisNodeNotServing
    interval: 1m
    input_series:
      - { series: 'caddis_cluster_serving{job="caddis", instance="a"}', values: 1 0 1 0x5 }
    alert_rule_test:
      - { alertname: CaddisNodeNotServing, eval_time: 2m }
      - alertname: CaddisNodeNotServing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: caddis, instance: a }
            exp_annotations: { summary: "The node a can serve no client. /healthz says why." }

  - name: CaddisPartitionWithoutOwner
    interval: 1m
    input_series:
      - { series: 'caddis_cluster_partitions_without_owner{job="caddis", instance="a"}', values: 0 2 0 2x5 }
      - { series: 'caddis_cluster_serving{job="caddis", instance="a"}', values: 1x8 }
    alert_rule_test:
      - { alertname: CaddisPartitionWithoutOwner, eval_time: 2m }
      - alertname: CaddisPartitionWithoutOwner
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: caddis, instance: a }
            exp_annotations: { summary: "a finds no owner for 2 of the partitions." }

  - name: CaddisOwnerUnsteady
    interval: 1m
    input_series:
      - { series: 'caddis_cluster_epoch{job="caddis", instance="a"}', values: 1+1x9 }
    alert_rule_test:
      - { alertname: CaddisOwnerUnsteady, eval_time: 3m }
      - alertname: CaddisOwnerUnsteady
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a }
            exp_annotations: { summary: "a has seen 5 changes of owner in half an hour." }

  - name: CaddisNoStandby
    interval: 1m
    input_series:
      - { series: 'caddis_cluster_nodes{job="caddis", instance="a"}', values: 3 2 1x19 }
    alert_rule_test:
      - { alertname: CaddisNoStandby, eval_time: 9m }
      - alertname: CaddisNoStandby
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a }
            exp_annotations: { summary: "No other node could take over from a." }

  - name: CaddisLogUnderReplicated
    interval: 1m
    input_series:
      - { series: 'caddis_cluster_log_replicas_current{job="caddis", instance="a"}', values: 3 2 3 2x9 }
      - { series: 'caddis_cluster_log_replicas{job="caddis", instance="a"}', values: 3x12 }
    alert_rule_test:
      - { alertname: CaddisLogUnderReplicated, eval_time: 6m }
      - alertname: CaddisLogUnderReplicated
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a }
            exp_annotations: { summary: "a finds a NATS server down or behind." }

  - name: CaddisNodesDiffer
    interval: 1m
    input_series:
      - { series: 'caddis_cluster_nodes_access_differs{job="caddis", instance="a"}', values: 0 1x19 }
    alert_rule_test:
      - { alertname: CaddisNodesDiffer, eval_time: 9m }
      - alertname: CaddisNodesDiffer
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: warning, job: caddis, instance: a }
            exp_annotations: { summary: "a finds nodes whose logins or rules are not the owner's." }
