# A standing relay that sites and analysts dial, on one port. It writes nothing. docs/deploy.md
# makes the ConfigMap and the Secret.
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
apiVersion: apps/v1
kind: Deployment
metadata:
  name: peerd-relay
spec:
  replicas: 1
  # Two pods would both answer as peer 1.
  strategy: { type: Recreate }
  selector:
    matchLabels:
      app.kubernetes.io/name: peerd-relay
  template:
    metadata:
      labels:
        app.kubernetes.io/name: peerd-relay
    spec:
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
            - serve
            - --id=1
            - --peers=/etc/peerd/peers.toml
            - --key=/run/peerd/peer-1.key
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
      volumes:
        - name: config
          configMap: { name: peerd-config }
        - name: key
          secret: { secretName: peerd-relay-key, defaultMode: 288 } # 0440
