# OpenShell in Platform mode: the pod has no capabilities, and the supervisor is PID 1 of the
# container "agent", with its proxy on loopback. Culvert sends the connections of programs that
# ignore HTTP_PROXY through that proxy too.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-platform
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
    # Only this container's first process dials out unchecked, and only while it runs this file.
    container: agent
    executable: /opt/openshell/bin/openshell-sandbox
  # If a tool refuses addresses in 198.18.0.0/15 as private, have its names resolved upstream:
  # dns:
  #   resolve: [api.example.com]
---
# OpenShell 0.1 replaces this topology and renames the annotation. This policy keeps sandboxes
# enforced after that upgrade, with the settings of openshell-supervisor-pod.yaml.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-platform-0.1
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
