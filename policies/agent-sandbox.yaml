# Kubernetes Agent Sandbox, under runc, gVisor or Kata. Every Sandbox's pod is closed from its start,
# also while it waits in a warm pool. A claim adds a label to the running pod, which opens it.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: agent-sandbox
spec:
  selector:
    # The namespaces that hold your Sandboxes. OpenShell's have policies of their own.
    namespaces: [agents]
    # The Sandbox controller puts this label on each of its pods, and no claim removes it.
    matchExpressions:
      - {key: agents.x-k8s.io/sandbox-name-hash, operator: Exists}
  # These pods have no proxy of their own. For a shared one, see shared-squid.yaml.
  proxy:
    redirect: false
  # Culvert looks allowed names up from the pod's address, with the resolvers that the pod's spec gives.
  # To take that choice from a template's author, name a resolver that its NetworkPolicy lets it reach:
  # dns:
  #   upstreams: [192.0.2.53]
---
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: agent-sandbox-claimed
spec:
  selector:
    namespaces: [agents]
    # A claim may set labels of its own choosing, but none under agents.x-k8s.io.
    matchExpressions:
      - {key: agents.x-k8s.io/sandbox-name-hash, operator: Exists}
      - {key: agents.x-k8s.io/claim-uid, operator: Exists}
  allow:
    # Replace this with what your agents need.
    - name: model-api
      hosts: [api.example.com]
      ports: [443]
      protocols: [tls]
      publicOnly: true
