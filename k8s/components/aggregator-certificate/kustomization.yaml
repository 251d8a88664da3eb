# The aggregator's Secret, from cert-manager's ClusterIssuer `stochcal`.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [certificate.yaml]
