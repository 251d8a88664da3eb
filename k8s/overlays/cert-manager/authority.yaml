apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: stochcal-self-signed
  namespace: cert-manager
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: stochcal-ca
  namespace: cert-manager  # Where a ClusterIssuer looks for its Secret.
spec:
  isCA: true
  commonName: stochcal CA
  duration: 87600h
  secretName: stochcal-ca
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Never}
  issuerRef: {group: cert-manager.io, kind: Issuer, name: stochcal-self-signed}
---
apiVersion: cert-manager.io/v1
kind: ClusterIssuer
metadata:
  name: stochcal
spec:
  ca: {secretName: stochcal-ca}
