# Three peers as an Indexed Job; a pod's index is its peer id. docs/deploy.md makes the ConfigMap
# and the Secret, and says what the volume claim holds.
apiVersion: v1
kind: Service
metadata:
  name: peerd
spec:
  # Headless, so that each pod has the name peerd-INDEX.peerd, from the moment that it starts.
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: peerd
  ports:
    - { name: reliable, port: 7100 }
    - { name: cheap, port: 7101 }
    - { name: http, port: 9100 }
---
apiVersion: batch/v1
kind: Job
metadata:
  name: peerd
spec:
  completionMode: Indexed
  completions: 3
  parallelism: 3
  # A failed pod is replaced after 10 s, and twice as late with each failure in the Job, up to ten
  # minutes. peers.toml needs `timeout = 900`, or the others give up before it is back.
  backoffLimit: 30
  # Two pods of one index would share a checkpoint.
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      # A fault in peerd, bad input and no convergence would only repeat. Any other failure gets
      # a new pod, which resumes from the checkpoint.
      - action: FailJob
        onExitCodes: { containerName: peerd, operator: In, values: [1, 2, 4] }
      - action: Ignore
        onPodConditions:
          - { type: DisruptionTarget, status: "True" }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: peerd
    spec:
      subdomain: peerd
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: peerd
          image: peerd:0.1.0
          args:
            - --id=$(PEER_ID)
            - --peers=/etc/peerd/peers.toml
            - --key=/run/peerd/peer.key
            - --out=/var/lib/peerd
            - --http=[::]:9100 # IPv4 too, since the probe comes in the cluster's first family
          env:
            - name: PEER_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
          ports:
            - { name: reliable, containerPort: 7100 }
            - { name: cheap, containerPort: 7101 }
            - { name: http, containerPort: 9100 }
          livenessProbe:
            httpGet: { path: /health, port: http }
            initialDelaySeconds: 30
            periodSeconds: 30
            timeoutSeconds: 10
          resources:
            requests: { cpu: "1", memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # A pod sees only its own key and shard.
          volumeMounts:
            - { name: config, mountPath: /etc/peerd, readOnly: true }
            - name: keys
              mountPath: /run/peerd/peer.key
              subPathExpr: peer-$(PEER_ID).key
              readOnly: true
            - name: work
              mountPath: /data/shard.csv
              subPathExpr: shard-$(PEER_ID).csv
              readOnly: true
            - { name: work, mountPath: /var/lib/peerd, subPath: out }
      volumes:
        - name: config
          configMap: { name: peerd-config }
        - name: keys
          secret: { secretName: peerd-keys, defaultMode: 288 } # 0440
        - name: work
          persistentVolumeClaim: { claimName: peerd-work }
