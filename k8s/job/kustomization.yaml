# One calibration, in a centre's namespace. It needs the Secret client-tls, and an overlay that
# adds the sky model to the ConfigMap.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stochcal-centre
labels:
  - pairs: {app.kubernetes.io/name: stochcal}
    includeTemplates: true
resources: [job.yaml]
configMapGenerator:
  - name: job
    literals:
      - ID=job-1     # A new pod follows or resumes the job of this id.
      - AGENTS=2     # The StatefulSet's replicas.
      - FEDERATION=  # Nothing, for a centre that works alone.
    files: [job.toml]
