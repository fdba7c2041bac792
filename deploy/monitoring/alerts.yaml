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
          description: Its sandboxes stay enforced, with no relay or DNS. New ones may start unenforced.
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
          description: It goes by what it last knew, so changes to pods or policies may be missed.
      - alert: CulvertPolicyInvalid
        expr: max by (origin) (culvert_policy_errors) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A policy from {{ $labels.origin }} is invalid.
          description: Its last good version applies. The agent's log names the field.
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
          description: The agent has put them right. A sandbox may have been open until it did.
      - alert: CulvertMapNearlyFull
        expr: culvert_map_entries / culvert_map_capacity > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.map }} map at {{ $labels.instance }} is {{ $value | humanizePercentage }} full.
          description: A changed policy needs room beside the one that it replaces.
      - alert: CulvertOutputBlocked
        expr: rate(culvert_output_dropped_events_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The agent at {{ $labels.instance }} drops events.
          description: Nothing reads its standard output fast enough. Traffic and counters are unaffected.

  - name: culvert-sandboxes
    rules:
      - alert: CulvertSandboxDegraded
        expr: culvert_sandbox_state{state="degraded"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.sandbox }} is not held as its policy says."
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
          description: "{{ $value | humanizePercentage }} of its relayed connections fail."
      - alert: CulvertSandboxAtLimit
        expr: sum by (namespace, sandbox, limit) (rate(culvert_limit_refusals_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.sandbox }} is at its {{ $labels.limit }} limit."
          description: Only this sandbox is refused. It floods, or the limit is too low for it.
      - alert: CulvertInternalErrors
        expr: sum by (namespace, sandbox) (increase(culvert_internal_errors_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The kernel programs failed for {{ $labels.namespace }}/{{ $labels.sandbox }}.
          description: Each failure refused a connection or a packet. The node may be short of memory.
