# The first step of a rollout: these policies report what openshell-platform.yaml would do, and
# change nothing.
#
#   1. Apply this file alone. The mode enforce takes precedence over audit, so any other policy that
#      selects the same sandboxes, baseline.yaml included, would end the trial.
#   2. Let the sandboxes work. "culvert events" shows what would be refused, and
#      "culvert suggest SANDBOX" prints the rules that would let it through.
#   3. Apply the policy for your topology with the rules that you accept, then delete these.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: audit-first
spec:
  selector:
    # OpenShell's shared namespace, and those of its managed workspaces, which are named
    # openshell-GATEWAY-WORKSPACE. Add any other namespace in which it creates sandboxes.
    namespaces: [openshell, "openshell-*-*"]
    # OpenShell before 0.1 puts this on every sandbox's pod. Any value matches, so no label or
    # annotation that a user sets takes a sandbox out of this policy.
    annotations:
      openshell.io/sandbox-id: "*"
  mode: audit
  # For another topology, copy this block from its policy.
  proxy:
    address: 127.0.0.1:3128
    container: agent
    executable: /opt/openshell/bin/openshell-sandbox
---
# The same trial for OpenShell 0.1 and later, with the settings of openshell-supervisor-pod.yaml.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: audit-first-0.1
spec:
  selector:
    # Keep this list the same as the one above.
    namespaces: [openshell, "openshell-*-*"]
    annotations:
      openshell.ai/sandbox-id: "*"
    # The supervisor's pod has the same annotation, and must keep its egress.
    matchExpressions:
      - {key: openshell.ai/boundary-role, operator: NotIn, values: [supervisor]}
  mode: audit
  proxy:
    redirect: false
