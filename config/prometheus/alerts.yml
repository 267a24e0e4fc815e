# Alerting rules for modgate, scraped as the job "modgate". docs/monitoring.md explains the thresholds.
#
# A rule on a 5 minute window holds for longer than that, so that one burst of errors passes without an alert.
# modgate_slave_info adds a slave's name. It stands on the left, where a renamed slave may have two series for a while.
groups:
  - name: modgate
    rules:
      - alert: ModgateDown
        expr: up{job="modgate"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Gateway {{ $labels.instance }} does not answer Prometheus.
          description: >-
            Run "systemctl status modgate" on it. If it runs, check the network, and bind and allow in [http].

      - alert: ModgateNotScraped
        expr: absent(up{job="modgate"})
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Prometheus has no target in the job "modgate", so a dead gateway would go unnoticed.
          description: Add the gateways to a job of that name, or change the name in these rules.

      - alert: ModgateBusDown
        expr: modgate_bus_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Bus {{ $labels.bus }} of {{ $labels.instance }} is down, and its clients get exception 0A.
          description: >-
            "modgate status" names the cause. Check the adapter, its USB cable and its permissions, or the device
            server. The gateway reopens the link by itself.

      - alert: ModgateListenerDown
        expr: modgate_listener_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The port of listener {{ $labels.listener }} of {{ $labels.instance }} is not open.
          description: >-
            Its master gets no answers. "modgate status" names the cause. Check the adapter and its permissions.

      # Nothing brings a slave back that nobody asks, so the alert ends an hour after the last attempt.
      # An address asked by mistake is soon left alone, and forgotten before its series is 15 minutes old.
      - alert: ModgateSlaveOffline
        expr: |
          modgate_slave_info
          and ignoring (name) (
            modgate_slave_up == 0
            and rate(modgate_attempts_total[1h]) > 0
            and (rate(modgate_attempts_total[2m]) > 0 or modgate_slave_up offset 15m)
          )
          unless ignoring (name, slave) modgate_bus_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            Slave {{ $labels.name }} (address {{ $labels.slave }} on {{ $labels.bus }} of {{ $labels.instance }})
            is offline.
          description: >-
            Check its power, wiring, address, baud rate and parity. If the whole bus is offline, check the cable at
            the gateway.

      - alert: ModgateCrcErrors
        expr: |
          modgate_slave_info * ignoring (name) group_left () (
            (increase(modgate_crc_errors_total[5m]) >= 3) / (increase(modgate_attempts_total[5m]) > 0) > 0.01
          )
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            Slave {{ $labels.name }} (address {{ $labels.slave }} on {{ $labels.bus }} of {{ $labels.instance }})
            has a damaged reply to {{ $value | humanizePercentage }} of attempts.
          description: >-
            For one slave, check its stub, and that no other has its address. For several, check termination, bias,
            shield and ground.

      # A slave that stays offline has its own alert. One that comes and goes is caught here.
      - alert: ModgateTimeouts
        expr: |
          modgate_slave_info * ignoring (name) group_left () (
            (increase(modgate_timeouts_total[5m]) >= 3) / (increase(modgate_attempts_total[5m]) > 0) > 0.05
            and max_over_time(modgate_slave_up[5m]) == 1
          )
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            Slave {{ $labels.name }} (address {{ $labels.slave }} on {{ $labels.bus }} of {{ $labels.instance }})
            leaves {{ $value | humanizePercentage }} of attempts unanswered.
          description: >-
            If it has late replies too, raise its timeout. If not, check its wiring, give it a pause, and look in
            "modgate monitor" for a request that it ignores.

      - alert: ModgateBusSaturated
        expr: rate(modgate_bus_busy_seconds_total[5m]) > 0.9
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Bus {{ $labels.bus }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} full.
          description: >-
            "modgate status" shows which client takes the time. Cure timeouts first; then poll less often, set a
            cache, raise the baud rate or split the bus.

      - alert: ModgateFinding
        expr: modgate_finding == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            Gateway {{ $labels.instance }} has the finding {{ $labels.kind }}
            {{- with $labels.listener }}, on listener {{ . }}{{ end }}
            {{- with $labels.bus }}, on bus {{ . }}{{ end }}
            {{- with $labels.slave }}, at address {{ . }}{{ end }}.
          description: Run "modgate status" there, or open its status page, for the evidence and the fix.

      - alert: ModgateReloadFailed
        expr: modgate_config_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Gateway {{ $labels.instance }} refused a reload, and runs its old configuration.
          description: Its log names the cause. Correct it and reload, since a restart may fail on the same file.

      - alert: ModgateCertificateExpiring
        expr: (modgate_certificate_expiry_timestamp_seconds - time()) > 0 < 14 * 86400
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: Certificate {{ $labels.file }} of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}.
          description: Renew it, and run "systemctl reload modgate".

      - alert: ModgateCertificateExpired
        expr: modgate_certificate_expiry_timestamp_seconds <= time()
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Certificate {{ $labels.file }} of {{ $labels.instance }} has expired.
          description: New TLS connections that rely on it fail. Renew it, and run "systemctl reload modgate".
