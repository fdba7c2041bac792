# Prometheus alert rules. docs/troubleshooting.md says what to do about each.
# With the Prometheus Operator, put `groups` in the spec of a PrometheusRule.
groups:
  - name: culvert-agents
    rules:
      - alert: CulvertAgentDown
        expr: up{job=~".*culvert.*"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The agent at {{ $labels.instance }} is down.
          description: Its sandboxes stay enforced, with no relay and no DNS for new names. New ones may start unenforced.
      - alert: CulvertAgentNotReady
        expr: culvert_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The agent at {{ $labels.instance }} does not serve every sandbox.
          description: Its /readyz gives the cause, and `culvert doctor` the remedy.
      - alert: CulvertSourceDown
        expr: culvert_source_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The agent at {{ $labels.instance }} has lost {{ $labels.source }}.
          description: It uses the last known state, so changes to pods or policies may be missed.
      - alert: CulvertPolicyInvalid
        expr: max by (origin) (culvert_policy_errors) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A policy from {{ $labels.origin }} is invalid.
          description: Its last good version applies. The agent's log names the field.
      # A ready policy named NAME-0.1 covers OpenShell 0.1 and later, and NAME covers the earlier
      # versions. Most clusters run only one version, so the two count as one policy here.
      - alert: CulvertPolicySelectsNothing
        expr: |
          sum by (policy) (label_replace(
            label_replace(culvert_policy_sandboxes, "original", "$1", "policy", "(.*)"),
            "policy", "$1", "policy", "(audit-first|baseline|openshell-[a-z]+)-0[.]1"
          )) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The policy {{ $labels.policy }} selects no sandbox on any node.
          description: If sandboxes are running, it does not protect them. Compare its selector with their namespaces, labels and annotations.
      - alert: CulvertApplyFailing
        expr: increase(culvert_apply_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The agent at {{ $labels.instance }} could not attach programs or write rules.
          description: "`culvert status` names the sandbox and the cause."
      - alert: CulvertEnforcementRepaired
        expr: increase(culvert_repairs_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Something changed the programs or maps at {{ $labels.instance }}.
          description: The agent has repaired them. A sandbox may have been unenforced until then.
      - alert: CulvertMapNearlyFull
        expr: culvert_map_entries / culvert_map_capacity > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.map }} map at {{ $labels.instance }} is {{ $value | humanizePercentage }} full.
          description: While a policy changes, the map has to hold both its old rules and its new ones.
      - alert: CulvertOutputBlocked
        expr: rate(culvert_output_dropped_events_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The agent at {{ $labels.instance }} drops events.
          description: Nothing reads its standard output fast enough. Traffic and counters are unaffected.

  - name: culvert-sandboxes
    rules:
      # increase() misses a series whose first sample is already above zero, so the second line
      # matches those.
      - alert: CulvertUnaccountedPackets
        expr: |
          increase(culvert_unaccounted_packets_total[1h]) > 0
            or (max_over_time(culvert_unaccounted_packets_total[1h]) > 0 unless culvert_unaccounted_packets_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.sandbox }} sent packets that bypassed its policy."
          description: "No hook had cleared them. `culvert status SANDBOX` on its node gives the reason."
      - alert: CulvertSandboxDegraded
        expr: culvert_sandbox_state{state="degraded"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.sandbox }} is not enforced as its policy says."
          description: "`culvert status SANDBOX` on its node gives the reason."
      - alert: CulvertSandboxQuarantined
        expr: culvert_sandbox_state{state="quarantined"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.sandbox }} holds a forbidden capability, and has no egress."
          description: "`culvert status SANDBOX` on its node names the container."
      - alert: CulvertProxyFailing
        expr: |
          sum by (namespace, sandbox) (rate(culvert_proxy_failures_total{reason=~"unreachable|timeout"}[5m]))
            / sum by (namespace, sandbox) (rate(culvert_connections_total{verdict="proxy"}[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The proxy of {{ $labels.namespace }}/{{ $labels.sandbox }} does not answer.
          description: "{{ $value | humanizePercentage }} of its proxied connections fail."
      - alert: CulvertSandboxAtLimit
        expr: sum by (namespace, sandbox, limit) (rate(culvert_limit_refusals_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.sandbox }} is at its {{ $labels.limit }} limit."
          description: Only this sandbox is refused. It is sending a flood, or the limit is too low for it.
      - alert: CulvertBudgetSpent
        expr: culvert_budget_spent == 1 unless on (namespace, sandbox) culvert_sandbox_state{state="auditing"}
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.sandbox }} has spent a maxSent of policy {{ $labels.policy }}."
          description: "It can send nothing more{{ if $labels.rule }} under rule {{ $labels.rule }}{{ end }}, until that value is raised."
      - alert: CulvertInternalErrors
        expr: sum by (namespace, sandbox) (increase(culvert_internal_errors_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The kernel programs failed for {{ $labels.namespace }}/{{ $labels.sandbox }}.
          description: Each failure refused a connection or a packet. The node may be short of memory.
