rule_files:
  - ../../deploy/prometheus/alerts.yml

tests:
  - name: A restart is no outage
    interval: 1m
    input_series:
      - series: up{job="faultwave", instance="a"}
        values: 1 0x30
      - series: up{job="faultwave", instance="b"}
        values: 1x8 0 1x20
    alert_rule_test:
      - alertname: FaultwaveWorkerDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: a, job: faultwave, severity: warning}
            exp_annotations:
              summary: "The worker at a does not answer. Read its log."
      - alertname: FaultwaveWorkerDown
        eval_time: 1m
        exp_alerts: []

  - name: The last locator goes
    interval: 1m
    input_series:
      - series: faultwave_lag_records{stage="detect"}
        values: 0x30
      - series: faultwave_lag_records{stage="alarm"}
        values: 0x30
      - series: faultwave_lag_records{stage="locate"}
        values: 0x4 stale
    alert_rule_test:
      - alertname: FaultwaveStageMissing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {stage: locate, severity: critical}
            exp_annotations:
              summary: "No locate worker reports, so faults may raise no alarm. Start one."
      - alertname: FaultwaveStageMissing
        eval_time: 4m
        exp_alerts: []

  - name: Only the slow stage is behind
    interval: 1m
    input_series:
      - series: faultwave_latency_seconds_sum{stage="detect"}
        values: 0+1200x30
      - series: faultwave_latency_seconds_count{stage="detect"}
        values: 0+60x30
      - series: faultwave_latency_seconds_sum{stage="locate"}
        values: 0+60x30
      - series: faultwave_latency_seconds_count{stage="locate"}
        values: 0+60x30
    alert_rule_test:
      - alertname: FaultwaveFallingBehind
        eval_time: 10m
        exp_alerts:
          - exp_labels: {stage: detect, severity: warning}
            exp_annotations:
              summary: "Records wait over 10 s for detect. Add workers."
      - alertname: FaultwaveFallingBehind
        eval_time: 3m
        exp_alerts: []

  - name: A busy stage and an idle one are not stalled
    interval: 1m
    input_series:
      - series: faultwave_lag_records{stage="locate"}
        values: 3x30
      - series: faultwave_latency_seconds_count{stage="locate"}
        values: 7x30
      - series: faultwave_lag_records{stage="detect"}
        values: 9x30
      - series: faultwave_latency_seconds_count{stage="detect"}
        values: 0+60x30
      - series: faultwave_lag_records{stage="alarm"}
        values: 0x30
    alert_rule_test:
      - alertname: FaultwaveStageStalled
        eval_time: 10m
        exp_alerts:
          - exp_labels: {stage: locate, severity: critical}
            exp_annotations:
              summary: "Records wait for locate, which handles none. Check its workers and Kafka."
      - alertname: FaultwaveStageStalled
        eval_time: 1m
        exp_alerts: []

  - name: The very first drop counts, and then passes
    interval: 1m
    input_series:
      - series: faultwave_drops_total{stage="detect", reason="undecodable"}
        values: _x4 1x30
    alert_rule_test:
      - alertname: FaultwaveRecordsDropped
        eval_time: 10m
        exp_alerts:
          - exp_labels: {stage: detect, reason: undecodable, severity: warning}
            exp_annotations:
              summary: "detect dropped records as undecodable. Read its log and the dead letters."
      - alertname: FaultwaveRecordsDropped
        eval_time: 25m
        exp_alerts: []

  - name: A delivery ends the webhook's alert
    interval: 1m
    input_series:
      - series: faultwave_webhook_posts_total{outcome="failed"}
        values: 0+2x30
      - series: faultwave_webhook_posts_total{outcome="delivered"}
        values: 0x14 1+1x15
    alert_rule_test:
      - alertname: FaultwaveWebhookFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Alarms do not reach the webhook. Check its receiver."
      - alertname: FaultwaveWebhookFailing
        eval_time: 20m
        exp_alerts: []

  - name: A sensor falls silent, and another returns
    interval: 1m
    input_series:
      - series: faultwave_health_messages_total{condition="silent", state="begins"}
        values: _x4 1x30
      - series: faultwave_health_messages_total{condition="silent", state="ends"}
        values: 0+1x30
    alert_rule_test:
      - alertname: FaultwaveSensorSilent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {condition: silent, severity: warning}
            exp_annotations:
              summary: "A sensor fell silent. The health topic names it."
      - alertname: FaultwaveSensorSilent
        eval_time: 25m
        exp_alerts: []

  - name: A log shrinks
    interval: 1m
    input_series:
      - series: faultwave_log_breaks_total{stage="locate", topic="arrivals"}
        values: _x4 1x30
    alert_rule_test:
      - alertname: FaultwaveLogBroken
        eval_time: 10m
        exp_alerts:
          - exp_labels: {stage: locate, topic: arrivals, severity: critical}
            exp_annotations:
              summary: "arrivals shrank or was made anew under locate. Records may be lost: send them again."
      - alertname: FaultwaveLogBroken
        eval_time: 25m
        exp_alerts: []

  - name: Forwarding goes on, and then stops
    interval: 1m
    input_series:
      - series: faultwave_forwarded_records_total{stage="locate"}
        values: 0+1x12 12x20
    alert_rule_test:
      - alertname: FaultwaveWrongPartition
        eval_time: 10m
        exp_alerts:
          - exp_labels: {stage: locate, severity: warning}
            exp_annotations:
              summary: "locate forwards records from wrong partitions. Give their producer the murmur2 partitioner."
      - alertname: FaultwaveWrongPartition
        eval_time: 25m
        exp_alerts: []
