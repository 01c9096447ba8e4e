# Standing site 2, which only dials out. The claim peerd-data holds site.toml and the data.
#   kubectl create configmap peerd-config --from-file=peers.toml
#   kubectl create secret generic peerd-site-key --from-file=keys/peer-2.key
#   kubectl exec peerd-site-0 -- peerd requests --id 2 --out /var/lib/peerd
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: peerd-site
spec:
  replicas: 1
  serviceName: peerd-site
  selector:
    matchLabels:
      app.kubernetes.io/name: peerd-site
  template:
    metadata:
      labels:
        app.kubernetes.io/name: peerd-site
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
            - --id=2
            - --peers=/etc/peerd/peers.toml
            - --key=/run/peerd/peer-2.key
            - --out=/var/lib/peerd
            - --policy=/data/site.toml
            - --http=[::]:9100
          ports:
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
          volumeMounts:
            - { name: config, mountPath: /etc/peerd, readOnly: true }
            - { name: key, mountPath: /run/peerd, readOnly: true }
            - { name: data, mountPath: /data, readOnly: true }
            - { name: out, mountPath: /var/lib/peerd }
      volumes:
        - name: config
          configMap: { name: peerd-config }
        - name: key
          secret: { secretName: peerd-site-key, defaultMode: 288 } # 0440
        - name: data
          persistentVolumeClaim: { claimName: peerd-data }
  # The record, which outlives the pod and the StatefulSet. SQLite needs a disk, and not NFS.
  volumeClaimTemplates:
    - metadata:
        name: out
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 5Gi }
