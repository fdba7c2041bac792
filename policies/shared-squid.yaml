# One squid for the cluster, configured with shared-squid.conf. Each CONNECT carries the cluster's
# credentials and the sandbox's identity, so squid can give each sandbox its own destinations.
#
# The agents need the credentials, and no sandbox gets them:
#   kubectl -n culvert-system create secret generic proxy-credentials --from-file=squid=FILE
#   helm upgrade culvert deploy/chart -n culvert-system --reuse-values \
#     --set credentials.secretName=proxy-credentials
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: shared-squid
spec:
  selector:
    # Never select squid's own namespace.
    namespaces: [agents]
  proxy:
    address: proxy.egress.svc.cluster.local:3128
    # This key of the Secret holds user:password. A pod must drop NET_RAW, or they are not sent.
    credentials: squid
    identify: true
    # A refusal by squid fails connect, as a closed port would.
    confirm: true
  dns:
    # No EgressPolicy can have names looked up for real.
    resolve: []
