# OpenShell in Platform mode: no capabilities, and the supervisor is PID 1 of the container
# "agent", with its proxy on loopback. Programs that ignore HTTP_PROXY are relayed through it.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: openshell-platform
spec:
  selector:
    # The namespace in which OpenShell creates sandboxes. Change it to yours.
    namespaces: [openshell]
    # OpenShell puts this on every sandbox. Any value matches, so no label or annotation that a
    # user sets takes a sandbox out of this policy.
    annotations:
      openshell.io/sandbox-id: "*"
  proxy:
    address: 127.0.0.1:3128
    # Only this container's first process dials out unchecked, and only while it runs this file.
    container: agent
    executable: /opt/openshell/bin/openshell-sandbox
  # For a tool that refuses addresses in 198.18.0.0/15 as private, look its names up for real:
  # dns:
  #   resolve: [api.example.com]
