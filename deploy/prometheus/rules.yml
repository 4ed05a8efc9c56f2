# rigwatch sends its alarms and stops to Alertmanager itself, without waiting for a scrape. These
# rules cover what it cannot report, and what is only wrong once it has lasted.
groups:
  - name: rigwatch
    rules:
      - alert: RigwatchDown
        expr: up{job="rigwatch"} == 0 or absent(up{job="rigwatch"})
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: rigwatch does not answer, so nothing may be watching the rig

      - alert: RigwatchCutOff
        expr: min without (connection) (rigwatch_broker_connected) == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: rigwatch has lost its broker, and cannot stop the rig

      # A second path for the stop. Alertmanager mutes it when rigwatch's own has arrived.
      - alert: RigwatchStopLatched
        expr: rigwatch_stop_latched == 1
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} is stopped"

      - alert: RigwatchSlowStop
        expr: >-
          rigwatch_last_trip_latency_seconds > 0.1
          and on (instance, stream) rigwatch_stop_latched == 1
        labels: {severity: warning}
        annotations:
          summary: "The stop of {{ $labels.stream }} took {{ $value | humanizeDuration }}"

      # Samples flow, so this is no pause between runs.
      - alert: RigwatchUnprotected
        expr: >-
          rigwatch_permit_refused{reason!~"idle|disarmed|stale|stop-cause-active"}
          and on (instance, stream) rigwatch_can_stop == 1
          and on (instance, stream) rigwatch_mode{mode="armed"} == 1
          and on (instance, stream) rigwatch_stop_latched == 0
          and on (instance, stream) rate(rigwatch_samples_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} is armed, but does not protect its rig: {{ $labels.reason }}"

      - alert: RigwatchCannotStop
        expr: rigwatch_can_stop == 0 and max_over_time(rigwatch_can_stop[1d]) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} could stop its rig earlier today, and now it cannot"

      # A stream that was made only to raise alarms needs no reminder that it cannot stop.
      - alert: RigwatchWarning
        expr: rigwatch_warning{warning!="cannot-stop"}
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.stream }} has had the warning {{ $labels.warning }} for an hour"

      - alert: RigwatchLeftDisarmed
        expr: >-
          rigwatch_mode{mode="disarmed"} == 1
          and on (instance, stream) rate(rigwatch_samples_total[5m]) > 0
        for: 12h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.stream }} has sent samples for 12 hours while disarmed"

      - alert: RigwatchUnacknowledged
        expr: rigwatch_alarms_unacknowledged > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} has had unacknowledged alarms for 30 minutes"

      - alert: RigwatchLosingSamples
        expr: >-
          rate(rigwatch_missing_samples_total[5m]) > 0.01 * rate(rigwatch_samples_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} is missing more than 1% of its samples"

      - alert: RigwatchReloadFailed
        expr: rigwatch_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: rigwatch runs an older config, and would not start on the one on disk

      - alert: RigwatchNotificationsFailing
        expr: >-
          rate(rigwatch_notifications_total{result="failed"}[5m]) > 0
          unless ignoring (result) rate(rigwatch_notifications_total{result="sent"}[5m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "rigwatch cannot notify {{ $labels.receiver }}"
