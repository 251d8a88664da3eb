# Nothing passes but what a policy here allows. Label a namespace to let it read the metrics.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: default
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {stochcal/monitoring: "true"}
      ports: [{port: 9440}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: aggregator
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/component: aggregator}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7440}]
