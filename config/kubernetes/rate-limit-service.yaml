# Envoy's rate limit service, where ../recipes/istio-ratelimit.yaml expects it.
# Set the image and --trusted-proxy, and create the Secret, before you apply this:
#   kubectl -n default create secret generic rlbpf-redis --from-literal=url=redis://redis:6379
# docs/installing.md says what of it is tested.

apiVersion: v1
kind: ConfigMap
metadata:
  name: rlbpf
  namespace: default
data:
  # Files of envoyproxy/ratelimit can go here too.
  policy.yaml: |
    version: 1
    limits:
      client:
        key: ip
        rate: 100/s
        burst: 200
      key:
        key: descriptor:api_key
        algorithm: sliding_window
        rate: 1000/m
    routes:
      - match: {domain: edge}
        limits: [client, key]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rlbpf
  namespace: default
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: rlbpf}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rlbpf}
    spec:
      nodeSelector: {kubernetes.io/os: linux}
      automountServiceAccountToken: false
      # Or the Service would add variables that start with RLBPF_, as options do.
      enableServiceLinks: false
      # The pause before the stop, and then --drain-timeout.
      terminationGracePeriodSeconds: 40
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: rlbpf}
      containers:
        - name: rlbpf
          image: registry.example.com/rlbpf:0.2.0
          args:
            - run
            - --policy=/etc/rlbpf
            - --watch
            - --rls-listen=:8081
            # The pods' network. Other callers are refused, and Envoy then lets every request pass.
            - --trusted-proxy=10.0.0.0/8
            - --metrics=:9478
            - --workers=2
            - --log-format=json
          env:
            # The counts live in Redis, so the replicas share them and they outlast any pod.
            - name: REDIS_URL
              valueFrom:
                secretKeyRef: {name: rlbpf-redis, key: url}
          ports:
            - {name: grpc, containerPort: 8081}
            - {name: metrics, containerPort: 9478}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            capabilities: {drop: [ALL]}
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
          startupProbe:
            httpGet: {port: metrics, path: /healthz}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {port: metrics, path: /healthz}
          readinessProbe:
            httpGet: {port: metrics, path: /readyz}
          lifecycle:
            # Envoy goes on calling until it hears that this pod is leaving.
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 512Mi}
          volumeMounts:
            - {name: policy, mountPath: /etc/rlbpf, readOnly: true}
            - {name: state, mountPath: /var/lib/rlbpf}
            - {name: control, mountPath: /run/rlbpf}
      volumes:
        - name: policy
          configMap: {name: rlbpf}
        - name: state
          emptyDir: {}
        - name: control
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: rlbpf
  namespace: default
spec:
  selector: {app.kubernetes.io/name: rlbpf}
  ports:
    - {name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rlbpf
  namespace: default
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: rlbpf}
---
# Whoever may call can spend any client's budget, so of all pods only Istio's ingress gateway may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rlbpf
  namespace: default
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: rlbpf}
  ingress:
    - ports: [{port: grpc}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: istio-system}
          podSelector:
            matchLabels: {istio: ingressgateway}
    - ports: [{port: metrics}]
