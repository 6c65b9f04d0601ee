# The servers are a StatefulSet, because each one's log of accepted events must outlast its pod.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: crossrec-serving
spec:
  serviceName: crossrec-events
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: crossrec-serving}
  template:
    metadata:
      labels: {app: crossrec-serving}
    spec:
      terminationGracePeriodSeconds: 60
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: serving
          image: crossrec # Use your own image, with the two programs and CA certificates.
          command: [serving, --config, /config/engine.json, --host, 0.0.0.0, --wal-dir, /wal, --temp-dir, /work]
          # The secret holds CROSSREC_ACCESS_KEY for events, CROSSREC_QUERY_KEY for queries, and the bucket's keys.
          envFrom:
            - secretRef: {name: crossrec}
          ports:
            - {name: queries, containerPort: 8000}
            - {name: events, containerPort: 7070}
          startupProbe:
            httpGet: {path: /healthz, port: queries}
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: queries}
          readinessProbe:
            httpGet: {path: /readyz, port: queries}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: wal, mountPath: /wal}
            - {name: work, mountPath: /work}
            - {name: work, mountPath: /tmp, subPath: tmp}
      volumes:
        - {name: config, configMap: {name: crossrec}}
        - {name: work, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: wal}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: crossrec-queries
spec:
  selector: {app: crossrec-serving}
  ports:
    - {name: queries, port: 8000}
---
# A pod is ready once it has a model, but the first events must arrive before there is one.
apiVersion: v1
kind: Service
metadata:
  name: crossrec-events
spec:
  publishNotReadyAddresses: true
  selector: {app: crossrec-serving}
  ports:
    - {name: events, port: 7070}
