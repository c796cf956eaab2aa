# For the Prometheus Operator. Apply it in the workload's namespace, with the labels that your Prometheus selects.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: sidekey
spec:
  selector:
    matchLabels:
      sidekey: enabled
  podMetricsEndpoints:
    - port: sidekey-admin
      path: /metrics
      interval: 15s
