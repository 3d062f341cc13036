# Limits packets in the kernel of every node. Set the image and --interface before you apply this.
# docs/installing.md says what of it is tested.

apiVersion: v1
kind: Namespace
metadata:
  name: rlbpf-system
  labels:
    # No stricter level allows the node's network, its folders or these capabilities.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: rlbpf-packets
  namespace: rlbpf-system
data:
  policy.yaml: |
    version: 1
    packets:
      # A node forwards connections to its pods and sees no handshake finish, so this counts SYNs.
      - name: web-connections
        match: {protocol: tcp, ports: [80, 443], syn: true}
        rate: 200/s
        burst: 1000
    # Name your nodes, and any load balancer that hides its clients' addresses.
    # allow: [10.0.0.0/16]
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: rlbpf-packets
  namespace: rlbpf-system
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: rlbpf-packets}
  # Only one daemon can hold the pins, so the old pod goes first. The programs enforce meanwhile.
  updateStrategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rlbpf-packets}
    spec:
      nodeSelector: {kubernetes.io/os: linux}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: rlbpf
          image: registry.example.com/rlbpf:0.2.0
          args:
            - run
            - --interface=eth0
            - --policy=/etc/rlbpf/policy.yaml
            - --watch
            - --pin-dir=/pins
            - --metrics=127.0.0.1:9478
            - --log-format=json
          securityContext:
            # Kubernetes gives added capabilities to root alone.
            runAsUser: 0
            runAsGroup: 0
            capabilities: {drop: [ALL], add: [BPF, NET_ADMIN, PERFMON]}
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
          startupProbe:
            httpGet: {host: 127.0.0.1, port: 9478, path: /healthz}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {host: 127.0.0.1, port: 9478, path: /healthz}
          readinessProbe:
            httpGet: {host: 127.0.0.1, port: 9478, path: /readyz}
          resources:
            # The kernel's tables count toward this memory.
            requests: {cpu: 50m, memory: 128Mi}
            limits: {memory: 512Mi}
          volumeMounts:
            - {name: policy, mountPath: /etc/rlbpf, readOnly: true}
            - {name: pins, mountPath: /pins}
            - {name: state, mountPath: /var/lib/rlbpf}
            - {name: control, mountPath: /run/rlbpf}
      volumes:
        - name: policy
          configMap: {name: rlbpf-packets}
        # Only our own folder of the node's bpffs, so other programs' maps are out of reach.
        - name: pins
          hostPath: {path: /sys/fs/bpf/rlbpf, type: DirectoryOrCreate}
        - name: state
          hostPath: {path: /var/lib/rlbpf, type: DirectoryOrCreate}
        - name: control
          emptyDir: {}
