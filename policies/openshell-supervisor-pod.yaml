# OpenShell 0.1 and later: the supervisor is another pod, which connects to the workload's pod. The
# workload's pod should open no connection. OpenShell relies on a NetworkPolicy for that, which not
# every CNI enforces.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-supervisor-pod
spec:
  selector:
    # OpenShell's shared namespace, and those of its managed workspaces, which are named
    # openshell-GATEWAY-WORKSPACE. Add any other namespace in which it creates sandboxes.
    namespaces: [openshell, "openshell-*-*"]
    # The supervisor's pod has the same annotation and owner, and must keep its egress. This label
    # tells the two apart, here as in OpenShell's own NetworkPolicy. Both depend on a sandbox's
    # user being unable to change it.
    matchLabels:
      openshell.ai/boundary-role: workload
  proxy:
    # With no container named, no process is exempt, and no EgressPolicy can name one.
    # Replies on the supervisor's connections still pass.
    redirect: false
