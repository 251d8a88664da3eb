# The aggregator and two centres in one cluster, calibrating a simulation.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [hub, north, south]
