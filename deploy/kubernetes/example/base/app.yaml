# Stands in for your application. Its Redis is 127.0.0.1:6379, with no password.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
  labels:
    sidekey: enabled
spec:
  replicas: 2
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: app
          image: redis:7.2
          command:
            - sh
            - -c
            - |
              trap exit TERM
              while sleep 1; do
                redis-benchmark -q -c 4 -r 1000 -n 50 -t set
                redis-benchmark -q -c 20 -r 1000 -n 2000 -t get
              done
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {cpu: 500m, memory: 64Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 999
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
