apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../aggregator]
patches:
  - target: {kind: Service, name: aggregator}
    patch: |
      - {op: replace, path: /spec/type, value: ClusterIP}
