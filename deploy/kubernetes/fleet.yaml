# An Agones Fleet whose game servers each have a server proxy beside them. Only the proxy's port
# is opened, so an allocation's address and port are the `upstream` for player proxies.
apiVersion: agones.dev/v1
kind: Fleet
metadata:
  name: arena
spec:
  replicas: 2
  template:
    spec:
      container: game
      ports:
        # The pod has one network, so this reaches the proxy. Agones 1.56 cannot name a sidecar here.
        - {name: fairlag, containerPort: 7000, protocol: UDP, portPolicy: Dynamic}
      template:
        spec:
          # The time that the game has to finish its match.
          terminationGracePeriodSeconds: 630
          # The group through which the proxy reads its key.
          securityContext: {fsGroup: 65532}
          containers:
            # Your game, which tells Agones that it is ready, and listens on 127.0.0.1:27960.
            - name: game
              image: your-game
          # Agones restarts no ordinary container, so the proxy is a sidecar. It starts before the
          # game, is restarted if it dies, and is stopped only after the game has ended.
          initContainers:
            - name: fairlag
              restartPolicy: Always
              image: fairlag:0.1.0
              args:
                - server-proxy
                - --listen=0.0.0.0:7000
                - --game=127.0.0.1:27960
                - --key-file=/etc/fairlag/keys/fairlag.key
                - --io=socket
                - --metrics=0.0.0.0:9465
              ports:
                - {name: metrics, containerPort: 9465}
              livenessProbe:
                httpGet: {port: metrics, path: /healthz}
                timeoutSeconds: 5
              readinessProbe:
                httpGet: {port: metrics, path: /readyz}
                periodSeconds: 2
              # No limit on CPU: throttling would delay every player.
              resources:
                requests: {cpu: 100m, memory: 64Mi}
              securityContext:
                runAsNonRoot: true
                runAsUser: 65532
                capabilities: {drop: [ALL]}
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                seccompProfile: {type: RuntimeDefault}
              volumeMounts:
                - {name: keys, mountPath: /etc/fairlag/keys, readOnly: true}
                - {name: control, mountPath: /run/fairlag}
                # The pod has a token for Agones's own sidecar. This keeps it out of the proxy.
                - {name: no-token, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
          volumes:
            - name: keys
              secret: {secretName: fairlag-keys, defaultMode: 0440}
            - name: control
              emptyDir: {medium: Memory}
            - name: no-token
              emptyDir: {}
