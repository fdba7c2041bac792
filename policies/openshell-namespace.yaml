# OpenShell in namespace mode: the supervisor runs as root and puts the workload in a nested
# network namespace, from which only the proxy is reachable. Culvert enforces the same a second time.
# The supervisor needs SYS_ADMIN, NET_ADMIN and SYS_PTRACE, so none of them can be forbidden.
# With those a sandbox could remove its enforcement, so it gets the node-side guard and is reported
# as degraded.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-namespace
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
    # This is the supervisor's end of the link to the nested namespace.
    address: 10.200.0.1:3128
    container: agent
    executable: /opt/openshell/bin/openshell-sandbox
    # The relay has no listener in the nested namespace, so a direct connection is refused.
    redirect: false
---
# OpenShell 0.1 replaces this topology and renames the annotation. This policy keeps sandboxes
# enforced after that upgrade, with the settings of openshell-supervisor-pod.yaml.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-namespace-0.1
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
