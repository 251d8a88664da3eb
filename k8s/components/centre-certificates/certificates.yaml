apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: agent
spec:
  secretName: agent-tls
  uris: ["stochcal://agent/CENTRE"]
  dnsNames: [CENTRE.agent.stochcal.invalid]
  usages: [digital signature, client auth, server auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef: {group: cert-manager.io, kind: ClusterIssuer, name: stochcal}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: fusion
spec:
  secretName: fusion-tls
  uris: ["stochcal://fusion/CENTRE"]
  dnsNames: [CENTRE.fusion.stochcal.invalid]
  usages: [digital signature, client auth, server auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef: {group: cert-manager.io, kind: ClusterIssuer, name: stochcal}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: client
spec:
  secretName: client-tls
  uris: ["stochcal://client/CENTRE"]
  usages: [digital signature, client auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef: {group: cert-manager.io, kind: ClusterIssuer, name: stochcal}
