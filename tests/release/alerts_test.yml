rule_files: [../../deploy/prometheus/alerts.yml]

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="cans",instance="a"}', values: 1x10 0x10 }
    alert_rule_test:
      - { alertname: CansDown, eval_time: 11m, exp_alerts: [] }
      - alertname: CansDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, job: cans }
            exp_annotations: { summary: A cansd replica cannot be scraped. }
  - interval: 1m
    input_series:
      - { series: 'up{job="cans",instance="a"}', values: 1x10 stale }
    alert_rule_test:
      - { alertname: CansDown, eval_time: 11m, exp_alerts: [] }
      - alertname: CansDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: critical, job: cans }
            exp_annotations: { summary: A cansd replica cannot be scraped. }
  - interval: 1m
    input_series:
      - { series: 'cans_requests_total{code="INTERNAL",instance="a"}', values: 0x10 60+60x30 }
      - { series: 'cans_requests_total{code="INVALID_ARGUMENT",instance="a"}', values: 0+600x40 }
    alert_rule_test:
      - { alertname: CansServerErrors, eval_time: 10m, exp_alerts: [] }
      - alertname: CansServerErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: Over 1% of requests fail through the server's fault. }
  - interval: 1m
    input_series:
      - { series: 'cans_requests_total{code="RESOURCE_EXHAUSTED",instance="a"}', values: 0x10 60+60x30 }
    alert_rule_test:
      - { alertname: CansFull, eval_time: 15m, exp_alerts: [] }
      - alertname: CansFull
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: Jobs are being refused. Add replicas or memory. }
  - interval: 1m
    input_series:
      - { series: 'cans_queue_duration_seconds_bucket{le="10",instance="a"}', values: 0+60x10 600x30 }
      - { series: 'cans_queue_duration_seconds_bucket{le="30",instance="a"}', values: 0+60x40 }
      - { series: 'cans_queue_duration_seconds_bucket{le="+Inf",instance="a"}', values: 0+60x40 }
    alert_rule_test:
      - { alertname: CansQueueSlow, eval_time: 15m, exp_alerts: [] }
      - alertname: CansQueueSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: Jobs wait over ten seconds for a device. Add replicas. }
  - interval: 1m
    input_series:
      - { series: 'cans_nonfinite_results_total{instance="a"}', values: 0x10 1x10 }
    alert_rule_test:
      - { alertname: CansNonFinite, eval_time: 10m, exp_alerts: [] }
      - alertname: CansNonFinite
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: A job failed on NaN or Inf. The log names its client. }
  - interval: 1m
    input_series:
      - { series: 'cans_unconverged_results_total{instance="a"}', values: 0x10 1x10 }
    alert_rule_test:
      - { alertname: CansUnconverged, eval_time: 10m, exp_alerts: [] }
      - alertname: CansUnconverged
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: info, instance: a }
            exp_annotations: { summary: A result missed its tolerance. The input is probably a zero matrix. }
  - interval: 1m
    input_series:
      - { series: 'cans_expired_jobs_total{instance="a"}', values: 0x10 1x10 }
    alert_rule_test:
      - { alertname: CansJobsExpire, eval_time: 10m, exp_alerts: [] }
      - alertname: CansJobsExpire
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: Jobs time out before a device is free. Add replicas. }
  - interval: 1m
    input_series:
      - { series: 'cans_certificate_expiry_timestamp_seconds{instance="a"}', values: 0x10 500000x10 }
    alert_rule_test:
      - { alertname: CansCertificateExpires, eval_time: 10m, exp_alerts: [] }
      - alertname: CansCertificateExpires
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: The certificate expires within a week. Replace it and send SIGHUP. }
  - interval: 1m
    input_series:
      - { series: 'cans_failed_reloads_total{instance="a"}', values: 0x10 1x10 }
    alert_rule_test:
      - { alertname: CansReloadFailed, eval_time: 10m, exp_alerts: [] }
      - alertname: CansReloadFailed
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: A new certificate or token file was refused. The log has the cause. }
  - interval: 1m
    input_series:
      - { series: 'cans_failed_checks_total{instance="a"}', values: 0x10 1x10 }
    alert_rule_test:
      - { alertname: CansWrongProducts, eval_time: 10m, exp_alerts: [] }
      - alertname: CansWrongProducts
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: A GPU computed a wrong product. It was caught. Check the GPU and its cuBLAS. }
  - interval: 1m
    input_series:
      - { series: 'cans_withheld_results_total{instance="a"}', values: 0x10 1x10 }
    alert_rule_test:
      - { alertname: CansResultsWithheld, eval_time: 10m, exp_alerts: [] }
      - alertname: CansResultsWithheld
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: A matrix failed its check twice. Its client was told to try again. }
  - interval: 1m
    input_series:
      - { series: 'cans_devices_out{instance="a"}', values: 0x10 1x10 }
    alert_rule_test:
      - { alertname: CansDeviceOut, eval_time: 10m, exp_alerts: [] }
      - alertname: CansDeviceOut
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: A GPU kept giving wrong results and takes no more work. Replace it. }
