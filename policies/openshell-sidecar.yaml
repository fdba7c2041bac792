# OpenShell with the proxy in a sidecar container, which shares the pod's PID namespace.
# The init container holds NET_ADMIN, so the node-side guard is attached too.
#
# That init container installs a firewall in the pod, which rejects all TCP and UDP except on
# loopback and from the proxy's user. Traffic has to pass both that firewall and Culvert:
#
#   - Connections through the proxy and synthetic DNS answers work, since they use loopback.
#   - An allow rule without hosts has no effect. The firewall rejects what Culvert allowed.
#   - An allow rule with hosts, and dns.resolve, work only while the proxy runs as root, because
#     Culvert's own sockets belong to root. That is OpenShell's default. They fail if its
#     process_binary_aware_network_policy is off, which moves the proxy to another user.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-sidecar
spec:
  selector:
    # OpenShell's shared namespace, and those of its managed workspaces, which are named
    # openshell-GATEWAY-WORKSPACE. Add any other namespace in which it creates sandboxes.
    namespaces: [openshell, "openshell-*-*"]
    # OpenShell before 0.1 puts this on every sandbox's pod. Any value matches, so no label or
    # annotation that a user sets takes a sandbox out of this policy.
    annotations:
      openshell.io/sandbox-id: "*"
  proxy:
    address: 127.0.0.1:3128
    container: openshell-supervisor-network
    # The sidecar runs the supervisor's own image, which keeps the binary at its root.
    executable: /openshell-sandbox
---
# OpenShell 0.1 replaces this topology and renames the annotation. This policy keeps sandboxes
# enforced after that upgrade, with the settings of openshell-supervisor-pod.yaml.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-sidecar-0.1
spec:
  selector:
    # Keep this list the same as the one above.
    namespaces: [openshell, "openshell-*-*"]
    annotations:
      openshell.ai/sandbox-id: "*"
    # The supervisor's pod has the same annotation, and must keep its egress.
    matchExpressions:
      - {key: openshell.ai/boundary-role, operator: NotIn, values: [supervisor]}
  proxy:
    redirect: false
