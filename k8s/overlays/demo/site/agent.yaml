# Every agent simulates the same observation, and keeps one of its subbands.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: agent
  namespace: stochcal-centre
spec:
  template:
    spec:
      initContainers:
        - name: simulate
          image: stochcal:local
          command:
            - sh
            - -ec
            - |
              ms=sb$((FIRST_SUBBAND + ${POD##*-})).ms
              [ ! -e /data/$ms ] || exit 0
              rm -rf /data/.new
              stochcal simulate /data/.new --preset demo
              mv /data/.new/$ms /data
              rm -r /data/.new
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: FIRST_SUBBAND
              valueFrom:
                configMapKeyRef: {name: site, key: FIRST_SUBBAND}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {cpu: "1", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: agent
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {cpu: "1", memory: 1Gi}
