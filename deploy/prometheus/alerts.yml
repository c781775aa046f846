groups:
  - name: cans
    rules:
      - alert: CansDown
        # A replica that has gone from DNS has no `up` series at all.
        expr: up{job="cans"} == 0 or absent(up{job="cans"})
        for: 2m
        labels: { severity: critical }
        annotations: { summary: A cansd replica cannot be scraped. }
      - alert: CansServerErrors
        expr: >
          sum by (instance) (rate(cans_requests_total{code=~"INTERNAL|UNAVAILABLE|DATA_LOSS|UNKNOWN"}[5m]))
          / sum by (instance) (rate(cans_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations: { summary: Over 1% of requests fail through the server's fault. }
      - alert: CansWrongProducts
        expr: increase(cans_failed_checks_total[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: A GPU computed a wrong product. It was caught. Check the GPU and its cuBLAS. }
      - alert: CansResultsWithheld
        expr: increase(cans_withheld_results_total[10m]) > 0
        labels: { severity: critical }
        annotations: { summary: A matrix failed its check twice. Its client was told to try again. }
      - alert: CansDeviceOut
        expr: cans_devices_out > 0
        labels: { severity: critical }
        annotations: { summary: A GPU kept giving wrong results and takes no more work. Replace it. }
      - alert: CansFull
        expr: sum by (instance) (rate(cans_requests_total{code="RESOURCE_EXHAUSTED"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: Jobs are being refused. Add replicas or memory. }
      - alert: CansQueueSlow
        expr: histogram_quantile(0.95, sum by (instance, le) (rate(cans_queue_duration_seconds_bucket[5m]))) > 10
        for: 10m
        labels: { severity: warning }
        annotations: { summary: Jobs wait over ten seconds for a device. Add replicas. }
      - alert: CansJobsExpire
        expr: increase(cans_expired_jobs_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: Jobs time out before a device is free. Add replicas. }
      - alert: CansCertificateExpires
        expr: (cans_certificate_expiry_timestamp_seconds > 0) - time() < 7 * 86400
        labels: { severity: warning }
        annotations: { summary: The certificate expires within a week. Replace it and send SIGHUP. }
      - alert: CansReloadFailed
        expr: increase(cans_failed_reloads_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: A new certificate or token file was refused. The log has the cause. }
      - alert: CansNonFinite
        # Our optimizers send no NaN: a diverged step raises in the trainer. Other callers may.
        expr: increase(cans_nonfinite_results_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: A job failed on NaN or Inf. The log names its client. }
      - alert: CansUnconverged
        expr: increase(cans_unconverged_results_total[10m]) > 0
        labels: { severity: info }
        annotations: { summary: A result missed its tolerance. The input is probably a zero matrix. }
