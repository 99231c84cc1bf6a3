# Use this in place of player-proxy.yaml to have the player proxies find their matches themselves.
# Apply it in the GameServers' namespace, and name that in --agones. The image needs a binary that
# was built with the feature `agones`.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: fairlag-player-proxy
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: fairlag-player-proxy
rules:
  - {apiGroups: [agones.dev], resources: [gameservers], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: fairlag-player-proxy
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: fairlag-player-proxy}
subjects:
  - {kind: ServiceAccount, name: fairlag-player-proxy}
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
      serviceAccountName: fairlag-player-proxy
      # Longer than --drain.
      terminationGracePeriodSeconds: 630
      containers:
        - name: fairlag
          image: fairlag:0.1.0-agones
          args:
            - player-proxy
            - --agones=default
            - --listen=0.0.0.0:27960
            - --key-file=/etc/fairlag/keys/fairlag.key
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
            - {name: keys, mountPath: /etc/fairlag/keys, readOnly: true}
            - {name: control, mountPath: /run/fairlag}
      volumes:
        - name: keys
          secret: {secretName: fairlag-keys, defaultMode: 0400}
        - name: control
          emptyDir: {medium: Memory}
