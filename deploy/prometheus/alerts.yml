# Alerts on the workers' metrics. With several installations in one Prometheus, add the label
# that tells them apart to each `by` and `absent`.
#
# A labelled counter first appears at 1, which `increase` misses. The `unless last_over_time` halves catch that.
groups:
  - name: faultwave
    rules:
      - alert: FaultwaveWorkerDown
        expr: up{job="faultwave"} == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "The worker at {{ $labels.instance }} does not answer. Read its log."

      - alert: FaultwaveStageMissing
        expr: |
          absent(faultwave_lag_records{stage="detect"})
          or absent(faultwave_lag_records{stage="locate"})
          or absent(faultwave_lag_records{stage="alarm"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "No {{ $labels.stage }} worker reports, so faults may raise no alarm. Start one."

      - alert: FaultwaveFallingBehind
        expr: |
          sum by (stage) (rate(faultwave_latency_seconds_sum[5m]))
          / sum by (stage) (rate(faultwave_latency_seconds_count[5m])) > 10
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Records wait over 10 s for {{ $labels.stage }}. Add workers."

      - alert: FaultwaveStageStalled
        expr: |
          max by (stage) (min_over_time(faultwave_lag_records[2m])) > 0
          unless sum by (stage) (rate(faultwave_latency_seconds_count[2m])) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Records wait for {{ $labels.stage }}, which handles none. Check its workers and Kafka."

      - alert: FaultwaveRecordsDropped
        expr: |
          sum by (stage, reason) (
            increase(faultwave_drops_total[10m]) > 0
            or (faultwave_drops_total > 0
              unless last_over_time(faultwave_drops_total[1d] offset 10m))
          )
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.stage }} dropped records as {{ $labels.reason }}. Read its log and the dead letters."

      - alert: FaultwaveWebhookFailing
        expr: |
          sum(rate(faultwave_webhook_posts_total{outcome="failed"}[5m])) > 0
          unless sum(rate(faultwave_webhook_posts_total{outcome="delivered"}[5m])) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Alarms do not reach the webhook. Check its receiver."

      - alert: FaultwaveSensorSilent
        expr: |
          sum by (condition) (
            increase(faultwave_health_messages_total{condition="silent", state="begins"}[10m]) > 0
            or (faultwave_health_messages_total{condition="silent", state="begins"} > 0
              unless last_over_time(faultwave_health_messages_total{condition="silent", state="begins"}[1d] offset 10m))
          )
        labels:
          severity: warning
        annotations:
          summary: "A sensor fell silent. The health topic names it."

      - alert: FaultwaveLogBroken
        expr: |
          sum by (stage, topic) (
            increase(faultwave_log_breaks_total[10m]) > 0
            or (faultwave_log_breaks_total > 0
              unless last_over_time(faultwave_log_breaks_total[1d] offset 10m))
          )
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.topic }} shrank or was made anew under {{ $labels.stage }}. Records may be lost: send them again."

      - alert: FaultwaveWrongPartition
        expr: |
          sum by (stage) (
            increase(faultwave_forwarded_records_total[10m]) > 0
            or (faultwave_forwarded_records_total > 0
              unless last_over_time(faultwave_forwarded_records_total[1d] offset 10m))
          )
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.stage }} forwards records from wrong partitions. Give their producer the murmur2 partitioner."
