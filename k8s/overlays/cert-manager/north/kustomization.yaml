apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stochcal-north
resources: [../../demo/north]
components: [../../../components/centre-certificates]
