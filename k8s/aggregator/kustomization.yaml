# The aggregator, in a namespace of its own. It needs the Secret aggregator-tls.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stochcal-hub
labels:
  - pairs: {app.kubernetes.io/name: stochcal}
    includeTemplates: true
resources: [namespace.yaml, aggregator.yaml, network.yaml]
configMapGenerator:
  - name: federations
    files: [federations.toml]
    options: {disableNameSuffixHash: true}  # The service takes up a change without a restart.
