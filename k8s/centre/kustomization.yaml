# One centre, in a namespace of its own. It needs the Secrets agent-tls and fusion-tls.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stochcal-centre
labels:
  - pairs: {app.kubernetes.io/name: stochcal}
    includeTemplates: true
resources: [namespace.yaml, agent.yaml, fusion.yaml, network.yaml]
configMapGenerator:
  - name: site
    literals:
      - CENTRE=centre  # The name in its certificates.
      - AGGREGATOR=    # HOST:PORT, or nothing for a centre that works alone.
