apiVersion: v1
kind: Namespace
metadata:
  name: sidekey-example
  labels:
    pod-security.kubernetes.io/enforce: restricted
