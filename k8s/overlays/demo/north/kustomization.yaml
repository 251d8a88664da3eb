apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stochcal-north
resources: [../site]
configMapGenerator:
  - name: site
    namespace: stochcal-centre
    behavior: merge
    literals: [CENTRE=north, FIRST_SUBBAND=0]
