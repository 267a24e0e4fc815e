# promtool test rules config/prometheus/alerts.test.yml
#
# Series have one sample a minute. Each check lists all that its alert fires for: every other series stays quiet.
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: a gateway that stays down alerts, and one that restarts does not
    interval: 1m
    input_series:
      - {series: 'up{job="modgate", instance="north"}', values: 1 0x20}
      - {series: 'up{job="modgate", instance="south"}', values: 1 1 0 0 1x20}
      - {series: 'up{job="node", instance="east"}', values: 0x20}
    alert_rule_test:
      - {alertname: ModgateDown, eval_time: 2m, exp_alerts: []}
      - alertname: ModgateDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: modgate, instance: north}
            exp_annotations:
              summary: Gateway north does not answer Prometheus.
              description: >-
                Run "systemctl status modgate" on it. If it runs, check the network, and bind and allow in [http].
      - {alertname: ModgateNotScraped, eval_time: 15m, exp_alerts: []}

  - name: a job of another name is noticed
    interval: 1m
    input_series:
      - {series: 'up{job="gateways", instance="north"}', values: 1x20}
    alert_rule_test:
      - {alertname: ModgateNotScraped, eval_time: 9m, exp_alerts: []}
      - alertname: ModgateNotScraped
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: modgate}
            exp_annotations:
              summary: Prometheus has no target in the job "modgate", so a dead gateway would go unnoticed.
              description: Add the gateways to a job of that name, or change the name in these rules.

  - name: a port that stays closed alerts, and one that is replugged does not
    interval: 1m
    input_series:
      - {series: 'modgate_bus_up{instance="north", bus="line1"}', values: 1 0 0 0 1}
      - {series: 'modgate_bus_up{instance="south", bus="line1"}', values: 1 1 0 1 1}
      - {series: 'modgate_listener_up{instance="north", listener="plc"}', values: 1 0 0 0 1}
      - {series: 'modgate_listener_up{instance="south", listener="plc"}', values: 1 1 0 1 1}
    alert_rule_test:
      - {alertname: ModgateBusDown, eval_time: 1m, exp_alerts: []}
      - {alertname: ModgateBusDown, eval_time: 4m, exp_alerts: []}
      - alertname: ModgateBusDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: north, bus: line1}
            exp_annotations:
              summary: Bus line1 of north is down, and its clients get exception 0A.
              description: >-
                "modgate status" names the cause. Check the adapter, its USB cable and its permissions, or the device
                server. The gateway reopens the link by itself.
      - {alertname: ModgateListenerDown, eval_time: 1m, exp_alerts: []}
      - {alertname: ModgateListenerDown, eval_time: 4m, exp_alerts: []}
      - alertname: ModgateListenerDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: north, listener: plc}
            exp_annotations:
              summary: The port of listener plc of north is not open.
              description: >-
                Its master gets no answers. "modgate status" names the cause. Check the adapter and its permissions.

  - name: a dead slave alerts once, by name
    interval: 1m
    input_series:
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="4", name="chiller"}', values: 1x90}
      - {series: 'modgate_slave_up{instance="north", bus="line1", slave="4"}', values: 1 0x90}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="4"}', values: 0+6x90}
      - {series: 'modgate_timeouts_total{instance="north", bus="line1", slave="4"}', values: 0+6x90}
      # The same bus and address on another gateway.
      - {series: 'modgate_slave_info{instance="south", bus="line1", slave="4", name="boiler"}', values: 1x90}
      - {series: 'modgate_slave_up{instance="south", bus="line1", slave="4"}', values: 1x90}
      - {series: 'modgate_attempts_total{instance="south", bus="line1", slave="4"}', values: 0+60x90}
      # Asked by mistake, and then forgotten.
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="9", name="9"}', values: 1x11 stale}
      - {series: 'modgate_slave_up{instance="north", bus="line1", slave="9"}', values: 1 0x10 stale}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="9"}', values: 0 6x10 stale}
      # Its bus is down, which has its own alert.
      - {series: 'modgate_slave_info{instance="north", bus="line2", slave="4", name="fan"}', values: 1x90}
      - {series: 'modgate_slave_up{instance="north", bus="line2", slave="4"}', values: 1 0x90}
      - {series: 'modgate_attempts_total{instance="north", bus="line2", slave="4"}', values: 0+6x90}
      - {series: 'modgate_bus_up{instance="north", bus="line2"}', values: 1 1 1 0x90}
    alert_rule_test:
      - {alertname: ModgateSlaveOffline, eval_time: 5m, exp_alerts: []}
      - alertname: ModgateSlaveOffline
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: north, bus: line1, slave: "4", name: chiller}
            exp_annotations:
              summary: Slave chiller (address 4 on line1 of north) is offline.
              description: &offline >-
                Check its power, wiring, address, baud rate and parity. If the whole bus is offline, check the cable at
                the gateway.
      - alertname: ModgateSlaveOffline
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: north, bus: line1, slave: "4", name: chiller}
            exp_annotations:
              summary: Slave chiller (address 4 on line1 of north) is offline.
              description: *offline
      - {alertname: ModgateTimeouts, eval_time: 25m, exp_alerts: []}

  - name: a slave that is seldom asked alerts too, until nobody has asked for an hour
    interval: 1m
    input_series:
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="7", name="meter"}', values: 1x90}
      - {series: 'modgate_slave_up{instance="north", bus="line1", slave="7"}', values: 1x19 0x70}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="7"}', values: 0x19 6x70}
    alert_rule_test:
      - {alertname: ModgateSlaveOffline, eval_time: 24m, exp_alerts: []}
      - {alertname: ModgateSlaveOffline, eval_time: 85m, exp_alerts: []}
      - alertname: ModgateSlaveOffline
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, instance: north, bus: line1, slave: "7", name: meter}
            exp_annotations:
              summary: Slave meter (address 7 on line1 of north) is offline.
              description: *offline

  - name: lasting CRC errors alert, and rare ones, a burst and a quiet slave do not
    interval: 1m
    input_series:
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="3", name="pump"}', values: 1x90}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="3"}', values: 0+100x30}
      - {series: 'modgate_crc_errors_total{instance="north", bus="line1", slave="3"}', values: 0+2x30}
      - {series: 'modgate_slave_info{instance="south", bus="line1", slave="3", name="rare"}', values: 1x90}
      - {series: 'modgate_attempts_total{instance="south", bus="line1", slave="3"}', values: 0+1000x30}
      - {series: 'modgate_crc_errors_total{instance="south", bus="line1", slave="3"}', values: 0+9x30}
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="5", name="burst"}', values: 1x90}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="5"}', values: 0+100x30}
      - {series: 'modgate_crc_errors_total{instance="north", bus="line1", slave="5"}', values: 0x8 100x22}
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="6", name="seldom"}', values: 1x90}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="6"}', values: 0+1x30}
      - series: 'modgate_crc_errors_total{instance="north", bus="line1", slave="6"}'
        values: 0 0 0 1 1 1 2 2 2 3 3 3 4 4 4 5 5 5 6 6 6
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="7", name="idle"}', values: 1x90}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="7"}', values: 0x30}
      - {series: 'modgate_crc_errors_total{instance="north", bus="line1", slave="7"}', values: 0x30}
    alert_rule_test:
      - {alertname: ModgateCrcErrors, eval_time: 10m, exp_alerts: []}
      - alertname: ModgateCrcErrors
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, instance: north, bus: line1, slave: "3", name: pump}
            exp_annotations:
              summary: Slave pump (address 3 on line1 of north) has a damaged reply to 2% of attempts.
              description: &crc >-
                For one slave, check its stub, and that no other has its address. For several, check termination, bias,
                shield and ground.
      - alertname: ModgateCrcErrors
        eval_time: 19m
        exp_alerts:
          - exp_labels: {severity: warning, instance: north, bus: line1, slave: "3", name: pump}
            exp_annotations:
              summary: Slave pump (address 3 on line1 of north) has a damaged reply to 2% of attempts.
              description: *crc

  - name: lasting timeouts alert, also from a slave that comes and goes, and rare ones do not
    interval: 1m
    input_series:
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="2", name="meter"}', values: 1x90}
      - {series: 'modgate_slave_up{instance="north", bus="line1", slave="2"}', values: 1 1 0 1 1 0 1 1 0 1 1 0 1 1 0 1}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="2"}', values: 0+100x30}
      - {series: 'modgate_timeouts_total{instance="north", bus="line1", slave="2"}', values: 0+6x30}
      - {series: 'modgate_slave_info{instance="south", bus="line1", slave="2", name="rare"}', values: 1x90}
      - {series: 'modgate_slave_up{instance="south", bus="line1", slave="2"}', values: 1x30}
      - {series: 'modgate_attempts_total{instance="south", bus="line1", slave="2"}', values: 0+1000x30}
      - {series: 'modgate_timeouts_total{instance="south", bus="line1", slave="2"}', values: 0+49x30}
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="6", name="seldom"}', values: 1x90}
      - {series: 'modgate_slave_up{instance="north", bus="line1", slave="6"}', values: 1x30}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="6"}', values: 0+1x30}
      - series: 'modgate_timeouts_total{instance="north", bus="line1", slave="6"}'
        values: 0 1 1 1 2 2 2 3 3 3 4 4 4 5 5 5
      - {series: 'modgate_slave_info{instance="north", bus="line1", slave="7", name="idle"}', values: 1x90}
      - {series: 'modgate_slave_up{instance="north", bus="line1", slave="7"}', values: 1x30}
      - {series: 'modgate_attempts_total{instance="north", bus="line1", slave="7"}', values: 0x30}
      - {series: 'modgate_timeouts_total{instance="north", bus="line1", slave="7"}', values: 0x30}
    alert_rule_test:
      - {alertname: ModgateTimeouts, eval_time: 10m, exp_alerts: []}
      - alertname: ModgateTimeouts
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, instance: north, bus: line1, slave: "2", name: meter}
            exp_annotations:
              summary: Slave meter (address 2 on line1 of north) leaves 6% of attempts unanswered.
              description: >-
                If it has late replies too, raise its timeout. If not, check its wiring, give it a pause, and look in
                "modgate monitor" for a request that it ignores.
      - {alertname: ModgateSlaveOffline, eval_time: 14m, exp_alerts: []}

  - name: a bus that stays full alerts, and a busy one or a short rush does not
    interval: 1m
    input_series:
      - {series: 'modgate_bus_busy_seconds_total{instance="north", bus="line1"}', values: 0+57x30}
      - {series: 'modgate_bus_busy_seconds_total{instance="south", bus="line1"}', values: 0+53x30}
      - {series: 'modgate_bus_busy_seconds_total{instance="north", bus="line2"}', values: 0x10 60+60x20}
    alert_rule_test:
      - {alertname: ModgateBusSaturated, eval_time: 19m, exp_alerts: []}
      - alertname: ModgateBusSaturated
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, instance: north, bus: line1}
            exp_annotations:
              summary: Bus line1 of north is 95% full.
              description: >-
                "modgate status" shows which client takes the time. Cure timeouts first; then poll less often, set a
                cache, raise the baud rate or split the bus.

  - name: a finding alerts if it outlasts one burst of its evidence
    interval: 1m
    input_series:
      - {series: 'modgate_finding{instance="north", kind="late_replies", bus="line1", slave="7"}', values: 1x10}
      - {series: 'modgate_finding{instance="north", kind="no_route", listener="plant"}', values: 1x10}
      - {series: 'modgate_finding{instance="south", kind="other_master", bus="line1"}', values: 1 1 1 stale}
    alert_rule_test:
      - {alertname: ModgateFinding, eval_time: 4m, exp_alerts: []}
      - alertname: ModgateFinding
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: north, kind: late_replies, bus: line1, slave: "7"}
            exp_annotations:
              summary: Gateway north has the finding late_replies, on bus line1, at address 7.
              description: Run "modgate status" there, or open its status page, for the evidence and the fix.
          - exp_labels: {severity: warning, instance: north, kind: no_route, listener: plant}
            exp_annotations:
              summary: Gateway north has the finding no_route, on listener plant.
              description: Run "modgate status" there, or open its status page, for the evidence and the fix.

  - name: a refused reload alerts unless it is soon corrected
    interval: 1m
    input_series:
      - {series: 'modgate_config_last_reload_successful{instance="north"}', values: 1 0x10}
      - {series: 'modgate_config_last_reload_successful{instance="south"}', values: 1 0 0 0 1x10}
    alert_rule_test:
      - {alertname: ModgateReloadFailed, eval_time: 5m, exp_alerts: []}
      - alertname: ModgateReloadFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: north}
            exp_annotations:
              summary: Gateway north refused a reload, and runs its old configuration.
              description: Its log names the cause. Correct it and reload, since a restart may fail on the same file.

  - name: a certificate warns in its last two weeks, and is critical once it has expired
    interval: 1m
    input_series:
      # The clock starts at 0: these expire after 13 days and an hour, after 15 days, and after 10 minutes.
      - {series: 'modgate_certificate_expiry_timestamp_seconds{instance="north", file="soon.pem"}', values: 1126800x70}
      - {series: 'modgate_certificate_expiry_timestamp_seconds{instance="north", file="later.pem"}', values: 1296000x70}
      - {series: 'modgate_certificate_expiry_timestamp_seconds{instance="north", file="old.pem"}', values: 600x70}
    alert_rule_test:
      - {alertname: ModgateCertificateExpiring, eval_time: 59m, exp_alerts: []}
      - alertname: ModgateCertificateExpiring
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, instance: north, file: soon.pem}
            exp_annotations:
              summary: Certificate soon.pem of north expires in 13d 0h 0m 0s.
              description: Renew it, and run "systemctl reload modgate".
      - {alertname: ModgateCertificateExpired, eval_time: 10m, exp_alerts: []}
      - alertname: ModgateCertificateExpired
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: north, file: old.pem}
            exp_annotations:
              summary: Certificate old.pem of north has expired.
              description: New TLS connections that rely on it fail. Renew it, and run "systemctl reload modgate".
