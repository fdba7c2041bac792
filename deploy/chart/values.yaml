image:
  # Push the image that `cargo xtask dist` builds to a registry of yours, and name it here.
  repository: culvert
  # If this is empty, the chart's appVersion is used.
  tag: ""
  # A digest such as sha256:... is used instead of the tag.
  digest: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Stops the agents, and removes all enforcement from every node. Set it before `helm uninstall`.
cleanup: false

crds:
  # The CRDs are upgraded with the chart, and kept with their policies when it is uninstalled.
  install: true

# Policy documents that the agents read from a ConfigMap, beside the cluster's resources.
policies: []

delegation:
  # Creates the ClusterRole culvert-policy-author, which writes EgressPolicies. Give every namespace
  # that gets it a ceiling first: without one, an EgressPolicy can open anything.
  enabled: false
  # Gives that role to whoever has Kubernetes's `admin` role in a namespace. If this is false, bind
  # it yourself.
  aggregateToAdmin: true

credentials:
  # A Secret in the release's namespace. Each key holds user:password, and is a name that a cluster
  # policy can give as proxy.credentials. The agents follow changes to it without a restart.
  secretName: ""

runtime:
  # The runtime's socket on the node. If this is empty, the agent tries the usual paths in turn.
  criSocket: ""
  nri:
    # Makes the runtime delay each selected pod's start until the pod is enforced.
    enabled: true
    socket: /var/run/nri/nri.sock

# Serves /metrics, /healthz and /readyz on the node's own network. Use "[::]" on IPv6 nodes.
listen:
  address: 0.0.0.0
  port: 9464

# Folders on the node.
host:
  cgroups: /sys/fs/cgroup
  bpffs: /sys/fs/bpf
  # Adds an init container that mounts a bpffs there if the node has none, as under kind and k3d.
  # It needs SYS_CHROOT, which the agent does not. The choices are true, false, and auto, which
  # leaves it out on OpenShift, whose nodes always have the mount.
  mountBpffs: auto
  state: /var/lib/culvert

logLevel: warn,culvert=info
extraArgs: []
extraEnv: []

securityContext:
  runAsUser: 0
  privileged: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
    add:
      # Loads and attaches programs, and enters pods' network namespaces to open the relay's sockets.
      - SYS_ADMIN
      # Attaches the guard to the node's ends of pods' interfaces.
      - NET_ADMIN
      # Reads other users' /proc/PID entries, and reaches the runtime through /proc/1/root.
      - SYS_PTRACE
      # Lists a proxy's descriptors, to see that it listens.
      - DAC_READ_SEARCH
  seccompProfile:
    type: RuntimeDefault
  # The usual container type may not use the node's bpffs or the runtime's socket.
  seLinuxOptions:
    type: spc_t
    level: s0

# The kernel charges the agent's maps to this container. There is no CPU limit, because a
# throttled agent delays every relayed connection and every pod's start.
resources:
  requests:
    cpu: 50m
    memory: 128Mi
  limits:
    memory: 512Mi

priorityClassName: system-node-critical
# Creates a ResourceQuota for a system-critical class, with no limit in it. GKE refuses the agents'
# pods outside kube-system without one.
priorityClassQuota: true

# A node without an agent enforces nothing, so the agent tolerates every taint.
tolerations:
  - operator: Exists
nodeSelector:
  kubernetes.io/os: linux
affinity: {}
podLabels: {}
podAnnotations: {}

# If this is empty, then from Kubernetes 1.22 on each new agent starts beside the old one and takes
# its connections over.
updateStrategy: {}

# In such a surge update, Kubernetes can delete the old pod before the new agent has taken over. The
# old agent then serves for up to this many seconds more. An agent that no other replaces, as before
# a cleanup, takes this long to stop.
surgePatienceSeconds: 60

# For Kubernetes before 1.22, which cannot start a new agent beside the old one. Above 0, each
# revision gets a DaemonSet of its own, and an agent that is told to stop serves for up to this many
# seconds until the new one has taken over. Every node is then upgraded at once.
awaitSuccessorSeconds: 0

# Needs the Prometheus Operator.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}

openshift:
  # Creates a SecurityContextConstraints for the agent: true, false, or auto for where the cluster has them.
  scc: auto

# Creates the release's namespace, with the label that Pod Security admission needs. Helm cannot
# install into a namespace that its own release creates, so this serves `helm template`.
createNamespace: false
