# docs/kubernetes.md is the manual.

image:
  # No image is published. Build docker/Dockerfile, and push it to a registry of yours.
  repository: caddis
  # Empty, it is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Who gets in: one user, anyone, or those that `settings` names.
auth:
  username: ""
  password: ""
  # In place of those two, a Secret with the keys username and password.
  existingSecret: ""
  allowAnonymous: false

# The token of the dashboard, the API and /metrics. With neither of these, one is made.
admin:
  token: ""
  # A Secret with the key token.
  existingSecret: ""

# More of caddis.toml, such as [[users]], [[rules]] or [limits]. It goes into a ConfigMap.
settings: ""
# A Secret whose keys appear as files in /secrets/files, for `settings` to name.
filesSecret: ""
# More variables, as in a container's env.
env: []

# `port` is the Service's, and `settings` holds more keys of that listener, as TOML.
listeners:
  mqtt: { enabled: true, port: 1883, settings: "" }
  mqtts: { enabled: false, port: 8883, settings: "" }
  ws: { enabled: false, port: 80, settings: "" }
  wss: { enabled: false, port: 443, settings: "" }

# The certificate of mqtts and wss, in PEM. Its files are in /secrets/tls.
tls:
  cert: ""
  key: ""
  # In place of those two, a Secret with the keys tls.crt and tls.key.
  existingSecret: ""

service:
  type: ClusterIP
  annotations: {}
  # For a NodePort or LoadBalancer. Local keeps the addresses of clients, which limits and bans go by.
  externalTrafficPolicy: Local

# A single broker's store, or the cache of each node. Turned off, it lasts as long as the pod.
persistence:
  enabled: true
  size: 8Gi
  storageClass: ""

# The broker's memory budget is half of the limit, up to 1 GiB.
resources:
  requests: { cpu: 100m, memory: 256Mi }
  limits: { memory: 1Gi }
podAnnotations: {}
nodeSelector: {}
tolerations: []

# These three hold for NATS too.
# With "required", two nodes never share a machine, and neither do two NATS servers.
antiAffinity: preferred
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }

cluster:
  enabled: false
  nodes: 3
  # More than one spreads the routing over the nodes. It is fixed at the first start.
  partitions: 1
  # Releases that share NATS and this name are one cluster.
  name: caddis

nats:
  # Your own servers, as nats:// or tls:// URLs. With none, the chart runs three.
  urls: []
  # How the nodes log in: password, token, credentials or none. The chart's servers take a password.
  login: password
  user: caddis
  # For the chart's servers it must be letters and digits, and one is made if there is none.
  password: ""
  # A Secret whose key is named as `login` is.
  existingSecret: ""
  # For your own servers.
  tls:
    # A Secret with the key ca.crt.
    existingSecret: ""
    # Whether the nodes show its tls.crt and tls.key.
    clientCertificate: false

  # The rest is for the chart's servers.
  image:
    repository: nats
    tag: 2.12-alpine
    pullPolicy: IfNotPresent
  persistence:
    size: 20Gi
    storageClass: ""
  resources:
    requests: { cpu: 100m, memory: 256Mi }
  nodeSelector: {}
  tolerations: []
