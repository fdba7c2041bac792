# The first step of a rollout: report what openshell-platform.yaml would do, and change nothing.
#
#   1. Apply this policy alone. enforce beats audit, so any other policy that selects the same
#      sandboxes, baseline.yaml included, would end the trial.
#   2. Let the sandboxes work. "culvert events" shows what would be refused, and
#      "culvert suggest SANDBOX" prints the rules that would let it through.
#   3. Apply the policy for your topology with the rules that you accept, then delete this one.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: audit-first
spec:
  selector:
    # The namespace in which OpenShell creates sandboxes. Change it to yours.
    namespaces: [openshell]
    # OpenShell puts this on every sandbox. Any value matches, so no label or annotation that a
    # user sets takes a sandbox out of this policy.
    annotations:
      openshell.io/sandbox-id: "*"
  mode: audit
  # For another topology, copy this block from its policy.
  proxy:
    address: 127.0.0.1:3128
    container: agent
    executable: /opt/openshell/bin/openshell-sandbox
