# promtool test rules deploy/prometheus/rules.test.yml
# Each rule is shown a case that must fire and a near one that must not.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: down, but not for one missed scrape
    interval: 1m
    input_series:
      - {series: 'up{job="rigwatch", instance="a"}', values: 1 0 1 0 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: RigwatchDown}
      - eval_time: 4m
        alertname: RigwatchDown
        exp_alerts:
          - exp_labels: {severity: critical, job: rigwatch, instance: a}
            exp_annotations: &down
              summary: rigwatch does not answer, so nothing may be watching the rig

  - name: not scraped at all
    interval: 1m
    alert_rule_test:
      - eval_time: 2m
        alertname: RigwatchDown
        exp_alerts:
          - {exp_labels: {severity: critical, job: rigwatch}, exp_annotations: *down}

  - name: either connection lost
    interval: 1m
    input_series:
      - {series: 'rigwatch_broker_connected{connection="ingest"}', values: 1 1 1 1}
      - {series: 'rigwatch_broker_connected{connection="dispatch"}', values: 1 1 0 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: RigwatchCutOff}
      - eval_time: 3m
        alertname: RigwatchCutOff
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "rigwatch has lost its broker, and cannot stop the rig"}

  - name: stops, slow and quick, until they are reset
    interval: 1m
    input_series:
      - {series: 'rigwatch_stop_latched{stream="slow"}', values: 1 1 0}
      - {series: 'rigwatch_stop_latched{stream="quick"}', values: 1 1 0}
      - {series: 'rigwatch_last_trip_latency_seconds{stream="slow"}', values: 0.25x2}
      - {series: 'rigwatch_last_trip_latency_seconds{stream="quick"}', values: 0.002x2}
    alert_rule_test:
      - eval_time: 1m
        alertname: RigwatchStopLatched
        exp_alerts:
          - exp_labels: {severity: critical, stream: slow}
            exp_annotations: {summary: slow is stopped}
          - exp_labels: {severity: critical, stream: quick}
            exp_annotations: {summary: quick is stopped}
      - eval_time: 1m
        alertname: RigwatchSlowStop
        exp_alerts:
          - exp_labels: {severity: warning, stream: slow}
            exp_annotations: {summary: The stop of slow took 250ms}
      - {eval_time: 2m, alertname: RigwatchStopLatched}
      - {eval_time: 2m, alertname: RigwatchSlowStop}

  - name: disarmed while in use, but not while switched off
    interval: 1m
    input_series:
      - {series: 'rigwatch_mode{stream="used", mode="disarmed"}', values: 1x730}
      - {series: 'rigwatch_mode{stream="off", mode="disarmed"}', values: 1x730}
      - {series: 'rigwatch_samples_total{stream="used"}', values: 0+100x730}
      - {series: 'rigwatch_samples_total{stream="off"}', values: 5x730}
    alert_rule_test:
      - {eval_time: 11h, alertname: RigwatchLeftDisarmed}
      - eval_time: 12h5m
        alertname: RigwatchLeftDisarmed
        exp_alerts:
          - exp_labels: {severity: info, stream: used, mode: disarmed}
            exp_annotations: {summary: used has sent samples for 12 hours while disarmed}

  - name: unacknowledged
    interval: 1m
    input_series:
      - {series: 'rigwatch_alarms_unacknowledged{stream="ignored"}', values: 1x31}
      - {series: 'rigwatch_alarms_unacknowledged{stream="tended"}', values: 1x20 0 1x10}
    alert_rule_test:
      - eval_time: 31m
        alertname: RigwatchUnacknowledged
        exp_alerts:
          - exp_labels: {severity: warning, stream: ignored}
            exp_annotations: {summary: ignored has had unacknowledged alarms for 30 minutes}

  - name: 2% missing, but not 0.5%
    interval: 1m
    input_series:
      - {series: 'rigwatch_samples_total{stream="bad"}', values: 0+1000x15}
      - {series: 'rigwatch_samples_total{stream="fair"}', values: 0+1000x15}
      - {series: 'rigwatch_missing_samples_total{stream="bad"}', values: 0+20x15}
      - {series: 'rigwatch_missing_samples_total{stream="fair"}', values: 0+5x15}
    alert_rule_test:
      - eval_time: 15m
        alertname: RigwatchLosingSamples
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: bad is missing more than 1% of its samples}

  - name: a bad reload that nobody mends
    interval: 1m
    input_series:
      - {series: rigwatch_config_last_reload_successful, values: 1 0x6}
    alert_rule_test:
      - {eval_time: 3m, alertname: RigwatchReloadFailed}
      - eval_time: 7m
        alertname: RigwatchReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: rigwatch runs an older config, and would not start on the one on disk

  - name: a dead receiver, but not one that needs retries
    interval: 1m
    input_series:
      - {series: 'rigwatch_notifications_total{receiver="dead", result="failed"}', values: 0+2x6}
      - {series: 'rigwatch_notifications_total{receiver="dead", result="sent"}', values: 7x6}
      - {series: 'rigwatch_notifications_total{receiver="busy", result="failed"}', values: 0+2x6}
      - {series: 'rigwatch_notifications_total{receiver="busy", result="sent"}', values: 0+1x6}
    alert_rule_test:
      - eval_time: 6m
        alertname: RigwatchNotificationsFailing
        exp_alerts:
          - exp_labels: {severity: warning, receiver: dead, result: failed}
            exp_annotations: {summary: rigwatch cannot notify dead}

  - name: armed without a permit, but not between runs
    interval: 1m
    input_series:
      - {series: 'rigwatch_permit_refused{stream="a", reason="wrong-units"}', values: 1x6}
      - {series: 'rigwatch_permit_refused{stream="b", reason="warming-up"}', values: 1x6}
      - {series: 'rigwatch_samples_total{stream="a"}', values: 0+100x6}
      - {series: 'rigwatch_samples_total{stream="b"}', values: 100x6}
      - {series: 'rigwatch_can_stop{stream="a"}', values: 1x6}
      - {series: 'rigwatch_can_stop{stream="b"}', values: 1x6}
      - {series: 'rigwatch_mode{stream="a", mode="armed"}', values: 1x6}
      - {series: 'rigwatch_mode{stream="b", mode="armed"}', values: 1x6}
      - {series: 'rigwatch_stop_latched{stream="a"}', values: 0x6}
      - {series: 'rigwatch_stop_latched{stream="b"}', values: 0x6}
    alert_rule_test:
      - eval_time: 6m
        alertname: RigwatchUnprotected
        exp_alerts:
          - exp_labels: {severity: warning, stream: a, reason: wrong-units}
            exp_annotations: {summary: "a is armed, but does not protect its rig: wrong-units"}

  - name: a stream that has lost its stop, but not one that never had one
    interval: 1m
    input_series:
      - {series: 'rigwatch_can_stop{stream="rig"}', values: 1 0x70}
      - {series: 'rigwatch_can_stop{stream="farm"}', values: 0x71}
      - {series: 'rigwatch_warning{stream="farm", warning="cannot-stop"}', values: 1x71}
      - {series: 'rigwatch_warning{stream="rig", warning="stop-topic-unproven"}', values: 1x71}
    alert_rule_test:
      - eval_time: 3m
        alertname: RigwatchCannotStop
        exp_alerts:
          - exp_labels: {severity: warning, stream: rig}
            exp_annotations: {summary: "rig could stop its rig earlier today, and now it cannot"}
      - eval_time: 65m
        alertname: RigwatchWarning
        exp_alerts:
          - exp_labels: {severity: info, stream: rig, warning: stop-topic-unproven}
            exp_annotations: {summary: rig has had the warning stop-topic-unproven for an hour}
