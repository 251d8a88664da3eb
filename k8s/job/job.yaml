apiVersion: batch/v1
kind: Job
metadata:
  name: calibrate
spec:
  backoffLimit: 4
  podFailurePolicy:
    rules:
      - action: FailJob  # Bad input stays bad.
        onExitCodes: {operator: In, values: [2]}
        onPodConditions: []  # Older schemas require it.
  template:
    metadata:
      labels: {app.kubernetes.io/component: client}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: submit
          image: stochcal:local
          args:
            - job
            - submit
            - --wait
            - --id=$(ID)
            - --agents=$(AGENTS)
            - --federation=$(FEDERATION)
            - --config=/job/job.toml
            - --timeout=900
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {cpu: "1", memory: 512Mi}
          env:
            - {name: STOCHCAL_CERTS, value: /certs}
            - {name: STOCHCAL_FUSION, value: "fusion:7441"}
            - name: ID
              valueFrom:
                configMapKeyRef: {name: job, key: ID}
            - name: AGENTS
              valueFrom:
                configMapKeyRef: {name: job, key: AGENTS}
            - name: FEDERATION
              valueFrom:
                configMapKeyRef: {name: job, key: FEDERATION}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: certs, mountPath: /certs, readOnly: true}
            - {name: job, mountPath: /job, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: certs
          secret: {secretName: client-tls, defaultMode: 288}  # 0440
        - name: job
          configMap: {name: job}
        - {name: tmp, emptyDir: {}}
