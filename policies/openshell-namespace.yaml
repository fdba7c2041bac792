# OpenShell in namespace mode: the supervisor runs as root and puts the workload in a nested
# network namespace, from which only the proxy is reachable. Culvert backs that up.
# The supervisor needs SYS_ADMIN, NET_ADMIN and SYS_PTRACE, so none of them can be forbidden.
# With those a sandbox could undo what holds it, so it is guarded and reported as degraded.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-namespace
spec:
  selector:
    # The namespace in which OpenShell creates sandboxes. Change it to yours.
    namespaces: [openshell]
    # OpenShell puts this on every sandbox. Any value matches, so no label or annotation that a
    # user sets takes a sandbox out of this policy.
    annotations:
      openshell.io/sandbox-id: "*"
  proxy:
    # The supervisor's end of the link to the nested namespace.
    address: 10.200.0.1:3128
    container: agent
    executable: /opt/openshell/bin/openshell-sandbox
    # The relay has no listener in the nested namespace, so a direct connection is refused.
    redirect: false
