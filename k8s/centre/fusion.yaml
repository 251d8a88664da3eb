apiVersion: v1
kind: Service
metadata:
  name: fusion
spec:
  selector: {app.kubernetes.io/component: fusion}
  ports:
    - {name: grpc, port: 7441, targetPort: grpc}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: fusion-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fusion
spec:
  replicas: 1
  strategy: {type: Recreate}  # Only one service can use the state.
  selector:
    matchLabels: {app.kubernetes.io/component: fusion}
  template:
    metadata:
      labels: {app.kubernetes.io/component: fusion}
    spec:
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
        - name: fusion
          image: stochcal:local
          args: [fusion, --state-dir=/state, "--agent=agent:7442"]
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {cpu: "2", memory: 2Gi}
          env:
            - {name: STOCHCAL_CERTS, value: /certs}
            - {name: STOCHCAL_LISTEN, value: "0.0.0.0:7441"}
            - {name: STOCHCAL_METRICS, value: "0.0.0.0:9440"}
            - {name: STOCHCAL_CACHE_DIR, value: /tmp}
            - {name: STOCHCAL_PATIENCE_SECONDS, value: "900"}  # Time to move a pod and its volume.
            - name: STOCHCAL_AGGREGATOR
              valueFrom:
                configMapKeyRef: {name: site, key: AGGREGATOR}
          ports:
            - {name: grpc, containerPort: 7441}
            - {name: metrics, containerPort: 9440}
          # The kubelet's gRPC probe has no certificate to show. `stochcal probe` shows the pod's.
          startupProbe:
            exec: {command: [stochcal, probe, --timeout=10]}
            periodSeconds: 5
            timeoutSeconds: 20
            failureThreshold: 60
          readinessProbe:
            exec: {command: [stochcal, probe, --timeout=10]}
            periodSeconds: 20
            timeoutSeconds: 20
          # A restart would not mend an expired certificate, so liveness does without one.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: certs, mountPath: /certs, readOnly: true}
            - {name: state, mountPath: /state}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: certs
          secret: {secretName: fusion-tls, defaultMode: 288}  # 0440
        - name: state
          persistentVolumeClaim: {claimName: fusion-state}
        - {name: tmp, emptyDir: {}}
