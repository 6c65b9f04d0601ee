# This syncs any sources and trains. The servers find the new model by themselves.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: crossrec-training
spec:
  schedule: "15 3 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      # Status 2 means a wrong setting, which another attempt cannot mend.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {operator: In, values: [2]}
      template:
        spec:
          restartPolicy: Never
          enableServiceLinks: false
          securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
          containers:
            - name: trainer
              image: crossrec # Use your own image, with the two programs and CA certificates.
              command: [trainer, train, --config, /config/engine.json, --temp-dir, /work]
              envFrom:
                - secretRef: {name: crossrec}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {memory: 8Gi}
              securityContext: {allowPrivilegeEscalation: false}
              volumeMounts:
                - {name: config, mountPath: /config}
                - {name: work, mountPath: /work}
          volumes:
            - {name: config, configMap: {name: crossrec}}
            - {name: work, emptyDir: {}}
---
# Compaction is a job of its own, so that it can run hourly and a failure of it stops no training.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: crossrec-compaction
spec:
  schedule: "45 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      # Status 2 means a wrong setting, which another attempt cannot mend.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {operator: In, values: [2]}
      template:
        spec:
          restartPolicy: Never
          enableServiceLinks: false
          securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
          containers:
            - name: trainer
              image: crossrec # Use your own image, with the two programs and CA certificates.
              command: [trainer, compact, --config, /config/engine.json, --temp-dir, /work]
              envFrom:
                - secretRef: {name: crossrec}
              resources:
                requests: {cpu: "2", memory: 2Gi}
                limits: {memory: 2Gi}
              securityContext: {allowPrivilegeEscalation: false}
              volumeMounts:
                - {name: config, mountPath: /config}
                - {name: work, mountPath: /work}
          volumes:
            - {name: config, configMap: {name: crossrec}}
            - {name: work, emptyDir: {}}
