# A player proxy on each node with the label fairlag/edge=true, on the node's own addresses.
apiVersion: v1
kind: ConfigMap
metadata:
  name: fairlag-player-proxy
data:
  # Your matchmaker keeps this list: one match for each allocated game server, or `match = []`.
  player-proxy.toml: |
    version = 1

    [player-proxy]
    key-file = "/etc/fairlag/keys/fairlag.key"

    [[player-proxy.match]]
    name = "arena"
    listen = "0.0.0.0:27960"
    upstream = "192.0.2.1:7000"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: fairlag-player-proxy
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: fairlag-player-proxy}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fairlag-player-proxy}
    spec:
      nodeSelector: {fairlag/edge: "true"}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      # Longer than --drain.
      terminationGracePeriodSeconds: 630
      containers:
        - name: fairlag
          image: fairlag:0.1.0
          args:
            - player-proxy
            - --config=/etc/fairlag/config/player-proxy.toml
            # An edge node's address is public. For a Prometheus elsewhere, use a private one.
            - --metrics=127.0.0.1:9466
            - --drain=10m
          livenessProbe:
            httpGet: {host: 127.0.0.1, port: 9466, path: /healthz}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {host: 127.0.0.1, port: 9466, path: /readyz}
            periodSeconds: 2
          # No limit on CPU: throttling would count as players' reaction time.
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
            - {name: config, mountPath: /etc/fairlag/config, readOnly: true}
            - {name: keys, mountPath: /etc/fairlag/keys, readOnly: true}
            - {name: control, mountPath: /run/fairlag}
      volumes:
        - name: config
          configMap: {name: fairlag-player-proxy}
        - name: keys
          secret: {secretName: fairlag-keys, defaultMode: 0400}
        - name: control
          emptyDir: {medium: Memory}
