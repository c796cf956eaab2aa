# An app and its Redis, before sidekey is added.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - secret.yaml
  - redis.yaml
  - app.yaml
