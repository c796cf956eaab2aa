apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: sidekey-example
resources:
  - ../base
components:
  - ../../components/sidecar
configMapGenerator:
  - name: sidekey
    literals:
      - SIDEKEY_UPSTREAM=redis://redis:6379
      - SIDEKEY_UPSTREAM_PASSWORD_FILE=/etc/sidekey/secret/upstream-password
      - SIDEKEY_LOG_FORMAT=json
images:
  # Name the image that you built and pushed.
  - name: sidekey
    newName: sidekey
    newTag: 0.1.0
