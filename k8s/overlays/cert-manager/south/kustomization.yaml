apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stochcal-south
resources: [../../demo/south]
components: [../../../components/centre-certificates]
