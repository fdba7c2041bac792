# Denies link-local addresses and cloud metadata services, which hand out the node's credentials.
# A deny rule takes precedence over every allow rule, so no other policy can open them.
#
# Apply this file beside the one for your topology: it names no proxy, so alone it lets nothing out.
# It does not apply to the proxy's own connections. The proxy's own policy has to limit those.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: baseline
spec:
  selector:
    # OpenShell's shared namespace, and those of its managed workspaces, which are named
    # openshell-GATEWAY-WORKSPACE. Add any other namespace in which it creates sandboxes.
    namespaces: [openshell, "openshell-*-*"]
    # OpenShell before 0.1 puts this on every sandbox's pod. Any value matches, so no label or
    # annotation that a user sets takes a sandbox out of this policy.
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
---
# The same rules for OpenShell 0.1 and later, which renames the annotation.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: baseline-0.1
spec:
  selector:
    # Keep this list the same as the one above.
    namespaces: [openshell, "openshell-*-*"]
    annotations:
      openshell.ai/sandbox-id: "*"
    # The supervisor's pod has the same annotation, and must keep its egress.
    matchExpressions:
      - {key: openshell.ai/boundary-role, operator: NotIn, values: [supervisor]}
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
