# OpenShell 0.1 and later: the supervisor is another pod, and dials in. The workload's pod should
# start no connection. OpenShell asks a NetworkPolicy for that, which not every CNI enforces.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-supervisor-pod
spec:
  selector:
    # The namespace in which OpenShell creates sandboxes. Change it to yours.
    namespaces: [openshell]
    # The supervisor's pod has the same annotation and owner, and must keep its egress. This label
    # tells the two apart, here as in OpenShell's own NetworkPolicy. Both depend on a sandbox's
    # user being unable to change it.
    matchLabels:
      openshell.ai/boundary-role: workload
  proxy:
    # With no container named, nobody is exempt, and no EgressPolicy can name one.
    # Replies on the supervisor's connections still pass.
    redirect: false
