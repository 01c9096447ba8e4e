# A relay that sites outside the cluster dial, on one port. It holds no data. docs/deploy.md makes
# the ConfigMap and the Secret.
apiVersion: v1
kind: Service
metadata:
  name: peerd-relay
spec:
  type: LoadBalancer
  selector:
    app.kubernetes.io/name: peerd-relay
  ports:
    - { name: reliable, port: 7100 }
---
apiVersion: batch/v1
kind: Job
metadata:
  name: peerd-relay
spec:
  backoffLimit: 30
  # Two pods would both answer as peer 1.
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      # A fault in peerd, bad input and no convergence would only repeat.
      - action: FailJob
        onExitCodes: { containerName: peerd, operator: In, values: [1, 2, 4] }
      - action: Ignore
        onPodConditions:
          - { type: DisruptionTarget, status: "True" }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: peerd-relay
    spec:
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
            - --id=1
            - --peers=/etc/peerd/peers.toml
            - --key=/run/peerd/peer-1.key
            - --out=/var/lib/peerd
            - --bind=[::]:7100 # IPv4 too
            - --http=[::]:9100
          ports:
            - { name: reliable, containerPort: 7100 }
            - { name: http, containerPort: 9100 }
          livenessProbe:
            httpGet: { path: /health, port: http }
            initialDelaySeconds: 30
            periodSeconds: 30
            timeoutSeconds: 10
          resources:
            requests: { cpu: 500m, memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/peerd, readOnly: true }
            - { name: key, mountPath: /run/peerd, readOnly: true }
            - { name: out, mountPath: /var/lib/peerd }
      volumes:
        - name: config
          configMap: { name: peerd-config }
        - name: key
          secret: { secretName: peerd-relay-key, defaultMode: 288 } # 0440
        # A new pod gets the replica from the sites. To keep the model here, use a volume claim.
        - name: out
          emptyDir: {}
