apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stochcal-hub
resources: [../../demo/hub]
components: [../../../components/aggregator-certificate]
