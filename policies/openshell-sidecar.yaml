# OpenShell with the proxy in a sidecar container, which shares the pod's PID namespace.
# The init container holds NET_ADMIN, so the node-side guard is attached too.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-sidecar
spec:
  selector:
    # The namespace in which OpenShell creates sandboxes. Change it to yours.
    namespaces: [openshell]
    # OpenShell puts this on every sandbox. Any value matches, so no label or annotation that a
    # user sets takes a sandbox out of this policy.
    annotations:
      openshell.io/sandbox-id: "*"
  proxy:
    address: 127.0.0.1:3128
    container: openshell-supervisor-network
    # The sidecar runs the supervisor's own image, which keeps the binary at its root.
    executable: /openshell-sandbox
