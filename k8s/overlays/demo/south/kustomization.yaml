apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stochcal-south
resources: [../site]
configMapGenerator:
  - name: site
    namespace: stochcal-centre
    behavior: merge
    literals: [CENTRE=south, FIRST_SUBBAND=2]
