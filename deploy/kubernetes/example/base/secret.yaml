apiVersion: v1
kind: Secret
metadata:
  name: sidekey
stringData:
  upstream-password: example-only-change-me
