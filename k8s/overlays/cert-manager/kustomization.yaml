# The demo, with a CA and certificates that cert-manager makes and renews.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [authority.yaml, hub, north, south]
