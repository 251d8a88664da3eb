apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: aggregator
spec:
  secretName: aggregator-tls
  uris: ["stochcal://aggregator"]
  dnsNames: [aggregator.stochcal.invalid]
  usages: [digital signature, client auth, server auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef: {group: cert-manager.io, kind: ClusterIssuer, name: stochcal}
