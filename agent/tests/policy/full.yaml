# Every field of a policy, but for `selector.instances`, which only a grant has.
apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata:
  name: full
spec:
  selector:
    namespaces: [agents]
    matchLabels: {team: research}
    matchExpressions:
      - {key: tier, operator: In, values: [gold]}
    annotations: {openshell.io/sandbox-id: "*"}
    sandboxIds: ["7f3c*"]
    cgroups: ["/kubepods/**"]
  mode: audit
  proxy:
    address: 127.0.0.1:8080
    credentials: corporate
    identify: true
    container: agent
    executable: /opt/bin/proxy
    redirect: false
    confirm: true
  dns:
    resolve: ["**.svc.cluster.local"]
    syntheticRange: 100.80.0.0/16
    upstreams: [10.96.0.10, "[2001:db8::1]:5353"]
  allow:
    - name: warehouse
      cidrs: [10.0.5.7/32, "2001:db8::/32"]
      hosts: [db.example.com]
      ports: [5432, 8000-8100]
      protocols: [tcp]
      uids: [1000, 3285581824]
      publicOnly: true
      until: "2999-01-31T18:00:00Z"
      maxSent: 10Mi
  deny:
    - ports: [25]
  maxSent: 1G
  ceiling:
    - {hosts: ["**.example.com"], ports: [443]}
  forbiddenCapabilities: [SYS_ADMIN]
