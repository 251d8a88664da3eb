# A centre's Secrets, from cert-manager's ClusterIssuer `stochcal`. Add this component in an overlay
# above the one that sets CENTRE.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [certificates.yaml]
replacements:
  - source: {kind: ConfigMap, name: site, fieldPath: data.CENTRE}
    targets:
      - select: {kind: Certificate}
        fieldPaths: [spec.uris.0]
        options: {delimiter: /, index: 3}
      - select: {kind: Certificate}
        reject: [{name: client}]
        fieldPaths: [spec.dnsNames.0]
        options: {delimiter: ., index: 0}
