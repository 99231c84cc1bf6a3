# A relay on each node with the label fairlag/relay=true, on the node's own addresses.
apiVersion: v1
kind: Service
metadata:
  name: fairlag-relay
spec:
  # Its name lists every relay, those that are starting or draining too.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: fairlag-relay}
  ports:
    - {name: mesh, port: 7100, protocol: UDP}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: fairlag-relay
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: fairlag-relay}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fairlag-relay}
    spec:
      nodeSelector: {fairlag/relay: "true"}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      # Longer than --drain.
      terminationGracePeriodSeconds: 630
      containers:
        - name: fairlag
          image: fairlag:0.1.0
          args:
            - relay
            - --listen=0.0.0.0:7100
            - --peer=fairlag-relay:7100
            - --key-file=/etc/fairlag/keys/fairlag.key
            # An edge node's address is public. For a Prometheus elsewhere, use a private one.
            - --metrics=127.0.0.1:9467
            - --drain=10m
          livenessProbe:
            httpGet: {host: 127.0.0.1, port: 9467, path: /healthz}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {host: 127.0.0.1, port: 9467, path: /readyz}
            periodSeconds: 2
          # No limit on CPU: throttling would delay every event.
          resources:
            requests: {cpu: 500m, memory: 128Mi}
          securityContext:
            # Kubernetes gives added capabilities only to root. All five are for AF_XDP.
            runAsUser: 0
            capabilities:
              drop: [ALL]
              add: [BPF, NET_ADMIN, PERFMON, NET_RAW, IPC_LOCK]
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: keys, mountPath: /etc/fairlag/keys, readOnly: true}
            - {name: control, mountPath: /run/fairlag}
      volumes:
        - name: keys
          secret: {secretName: fairlag-mesh-keys, defaultMode: 0400}
        - name: control
          emptyDir: {medium: Memory}
