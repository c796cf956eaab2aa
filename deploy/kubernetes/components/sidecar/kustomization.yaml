# Adds sidekey, as a native sidecar (Kubernetes 1.29 and later), to each workload labelled `sidekey: enabled`.
# Settings come from the ConfigMap `sidekey`. The Secret `sidekey`, if there is one, is at /etc/sidekey/secret.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: sidecar.yaml
    target:
      kind: Deployment|StatefulSet|DaemonSet|Job
      labelSelector: sidekey=enabled
