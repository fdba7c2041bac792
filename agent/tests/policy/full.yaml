# Every field of a policy.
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
  deny:
    - ports: [25]
  forbiddenCapabilities: [SYS_ADMIN]
