# A gateway on the node that has the adapter. Set the image and the device, then:
#   kubectl label node NODE modgate=line1
#   kubectl apply -f config/kubernetes/modgate.yaml
# A bus with `connect` needs none of the parts marked "serial".
apiVersion: v1
kind: ConfigMap
metadata:
  name: modgate
data:
  modgate.toml: |
    [listener.plant]
    bind = "0.0.0.0:5020"

    [bus.line1]
    device = "/host/dev/serial/by-id/usb-FTDI_FT232R-if00-port0"
    baud = 19200
    format = "8E1"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: modgate
spec:
  # A line has room for one master, so the old pod must go before the new one starts.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: modgate
  template:
    metadata:
      labels:
        app.kubernetes.io/name: modgate
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9502"
    spec:
      automountServiceAccountToken: false
      nodeSelector: # serial
        modgate: line1
      securityContext:
        runAsNonRoot: true
        supplementalGroups: [20] # serial: the node's dialout group
      containers:
        - name: modgate
          image: registry.example/modgate:0.2.0
          ports:
            - { name: modbus, containerPort: 5020 }
            - { name: http, containerPort: 9502 }
          # An httpGet probe would come from the node's address, which `allow` in [http] can refuse.
          livenessProbe:
            exec: { command: [/usr/bin/modgate, health] }
            timeoutSeconds: 15
          # With --ready, one unplugged adapter would cut clients off from every bus.
          readinessProbe:
            exec: { command: [/usr/bin/modgate, health] }
            timeoutSeconds: 15
          # No CPU limit: throttling would stretch the line's timing.
          resources:
            requests: { cpu: 50m, memory: 32Mi }
            limits: { memory: 128Mi }
          securityContext:
            readOnlyRootFilesystem: true
            # serial: without a device plugin, only a privileged container may open a host's device.
            privileged: true
          volumeMounts:
            - { name: config, mountPath: /etc/modgate, readOnly: true }
            - { name: dev, mountPath: /host/dev, readOnly: true } # serial
      volumes:
        - name: config
          configMap: { name: modgate }
        - name: dev # serial: the whole folder, so that a replugged adapter is found again
          hostPath: { path: /dev, type: Directory }
---
apiVersion: v1
kind: Service
metadata:
  name: modgate
  labels:
    app.kubernetes.io/name: modgate
spec:
  selector:
    app.kubernetes.io/name: modgate
  ports:
    - { name: modbus, port: 502, targetPort: modbus }
    - { name: http, port: 9502, targetPort: http }
