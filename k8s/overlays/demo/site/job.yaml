# The sky model comes from the same simulation.
apiVersion: batch/v1
kind: Job
metadata:
  name: calibrate
  namespace: stochcal-centre
spec:
  template:
    spec:
      initContainers:
        - name: simulate
          image: stochcal:local
          args: [simulate, /tmp/demo, --preset=demo, --slots=1]
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {cpu: "1", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
