# Keeps sandboxes from link-local addresses and from cloud metadata services, which hand out the
# node's credentials. deny beats allow, so no other policy can open them.
#
# Apply it beside the policy for your topology: it names no proxy, so alone it lets nothing out.
# It does not bind the proxy's own connections. Those are for the proxy's policy to limit.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: baseline
spec:
  # For OpenShell 0.1 and later, take the selector from openshell-supervisor-pod.yaml.
  selector:
    # The namespace in which OpenShell creates sandboxes. Change it to yours.
    namespaces: [openshell]
    # OpenShell puts this on every sandbox. Any value matches, so no label or annotation that a
    # user sets takes a sandbox out of this policy.
    annotations:
      openshell.io/sandbox-id: "*"
  deny:
    - name: link-local
      cidrs:
        - 169.254.0.0/16 # holds most clouds' metadata service
        - fe80::/10
    - name: metadata
      cidrs:
        - fd00:ec2::/32 # AWS over IPv6
        - fd20:ce::254 # Google Cloud over IPv6
        - 168.63.129.16 # Azure's host services
        - 100.100.100.200 # Alibaba Cloud
      hosts:
        - metadata.google.internal
        - metadata.goog
