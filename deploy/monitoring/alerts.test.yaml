# `promtool test rules alerts.test.yaml`. Each case has series that must fire, and a near miss.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: an agent that is down for five minutes, and not one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="culvert",instance="a"}', values: '0x10'}
      - {series: 'up{job="culvert",instance="b"}', values: '1 1 1 1 1 0x2'}
      - {series: 'up{job="other",instance="a"}', values: '0x10'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{alertname="CulvertAgentDown",job="culvert",instance="a"}', value: 1}]
  - name: an agent that stays not ready
    interval: 1m
    input_series:
      - {series: 'culvert_ready{instance="a"}', values: '0x10'}
      - {series: 'culvert_ready{instance="b"}', values: '0 0 0 1x7'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{alertname="CulvertAgentNotReady",instance="a"}', value: 1}]
  - name: a source that stays away
    interval: 1m
    input_series:
      - {series: 'culvert_source_up{source="pods"}', values: '0x15'}
      - {series: 'culvert_source_up{source="cri"}', values: '0x5 1x9'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: '{alertname="CulvertSourceDown",source="pods"}', value: 1}]
  - name: an invalid policy, once for all nodes
    interval: 1m
    input_series:
      - {series: 'culvert_policy_errors{origin="kubernetes",instance="a"}', values: '1x10'}
      - {series: 'culvert_policy_errors{origin="kubernetes",instance="b"}', values: '1x10'}
      - {series: 'culvert_policy_errors{origin="files",instance="a"}', values: '0x10'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{alertname="CulvertPolicyInvalid",origin="kubernetes"}', value: 1}]
  - name: a new failure to apply, and not an old one
    interval: 1m
    input_series:
      - {series: 'culvert_apply_errors_total{instance="a"}', values: '0x4 1x5'}
      - {series: 'culvert_apply_errors_total{instance="b"}', values: '3x10'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{alertname="CulvertApplyFailing",instance="a"}', value: 1}]
  - name: a repair, and not a restart
    interval: 1m
    input_series:
      - {series: 'culvert_repairs_total{instance="a"}', values: '0x4 1x5'}
      - {series: 'culvert_repairs_total{instance="b"}', values: '3x4 0x5'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{alertname="CulvertEnforcementRepaired",instance="a"}', value: 1}]
  - name: a map over four fifths full
    interval: 1m
    input_series:
      - {series: 'culvert_map_entries{map="ports"}', values: '90x20'}
      - {series: 'culvert_map_capacity{map="ports"}', values: '100x20'}
      - {series: 'culvert_map_entries{map="addresses"}', values: '70x20'}
      - {series: 'culvert_map_capacity{map="addresses"}', values: '100x20'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 17m
        exp_samples: [{labels: '{alertname="CulvertMapNearlyFull",map="ports"}', value: 1}]
  - name: output that stays blocked, and not a burst
    interval: 1m
    input_series:
      - {series: 'culvert_output_dropped_events_total{instance="a"}', values: '0+50x20'}
      - {series: 'culvert_output_dropped_events_total{instance="b"}', values: '0x12 900x7'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{alertname="CulvertOutputBlocked",instance="a"}', value: 1}]
  - name: a degraded sandbox, and not an audited one
    interval: 1m
    input_series:
      - {series: 'culvert_sandbox_state{namespace="n",sandbox="a",state="degraded"}', values: '1x15'}
      - {series: 'culvert_sandbox_state{namespace="n",sandbox="b",state="auditing"}', values: '1x15'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: '{alertname="CulvertSandboxDegraded",namespace="n",sandbox="a",state="degraded"}', value: 1}]
  - name: a quarantined sandbox
    interval: 1m
    input_series:
      - {series: 'culvert_sandbox_state{namespace="n",sandbox="a",state="quarantined"}', values: '1x5'}
      - {series: 'culvert_sandbox_state{namespace="n",sandbox="b",state="enforced"}', values: '1x5'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: [{labels: '{alertname="CulvertSandboxQuarantined",namespace="n",sandbox="a",state="quarantined"}', value: 1}]
  - name: a proxy that is unreachable, and not one that refuses
    interval: 1m
    input_series:
      - {series: 'culvert_proxy_failures_total{namespace="n",sandbox="a",reason="unreachable"}', values: '0+5x20'}
      - {series: 'culvert_connections_total{namespace="n",sandbox="a",verdict="proxy"}', values: '0+10x20'}
      - {series: 'culvert_proxy_failures_total{namespace="n",sandbox="b",reason="refused"}', values: '0+10x20'}
      - {series: 'culvert_connections_total{namespace="n",sandbox="b",verdict="proxy"}', values: '0+10x20'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{alertname="CulvertProxyFailing",namespace="n",sandbox="a"}', value: 1}]
  - name: a sandbox that stays at a limit
    interval: 1m
    input_series:
      - {series: 'culvert_limit_refusals_total{namespace="n",sandbox="a",limit="names"}', values: '0+1x20'}
      - {series: 'culvert_limit_refusals_total{namespace="n",sandbox="b",limit="names"}', values: '0 0 9x18'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{alertname="CulvertSandboxAtLimit",namespace="n",sandbox="a",limit="names"}', value: 1}]
  - name: a failure in the kernel programs
    interval: 1m
    input_series:
      - {series: 'culvert_internal_errors_total{namespace="n",sandbox="a"}', values: '0x4 1x5'}
      - {series: 'culvert_internal_errors_total{namespace="n",sandbox="b"}', values: '0x10'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{alertname="CulvertInternalErrors",namespace="n",sandbox="a"}', value: 1}]
  - name: a policy that selects nothing on any node, and not one that is used on another node or was just now
    interval: 1m
    input_series:
      - {series: 'culvert_policy_sandboxes{policy="n/typo",instance="a"}', values: '0x20'}
      - {series: 'culvert_policy_sandboxes{policy="n/typo",instance="b"}', values: '0x20'}
      - {series: 'culvert_policy_sandboxes{policy="used",instance="a"}', values: '0x20'}
      - {series: 'culvert_policy_sandboxes{policy="used",instance="b"}', values: '1x20'}
      - {series: 'culvert_policy_sandboxes{policy="idle",instance="a"}', values: '1x10 0x9'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 17m
        exp_samples:
          - {labels: '{alertname="CulvertPolicySelectsNothing",policy="n/typo"}', value: 1}
  - name: a ready policy that selects neither version of OpenShell, and not one that selects either
    interval: 1m
    input_series:
      - {series: 'culvert_policy_sandboxes{policy="baseline",instance="a"}', values: '0x20'}
      - {series: 'culvert_policy_sandboxes{policy="baseline-0.1",instance="a"}', values: '2x20'}
      - {series: 'culvert_policy_sandboxes{policy="audit-first",instance="a"}', values: '2x20'}
      - {series: 'culvert_policy_sandboxes{policy="audit-first-0.1",instance="a"}', values: '0x20'}
      - {series: 'culvert_policy_sandboxes{policy="openshell-sidecar",instance="a"}', values: '0x20'}
      - {series: 'culvert_policy_sandboxes{policy="openshell-sidecar-0.1",instance="a"}', values: '0x20'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 17m
        exp_samples:
          - {labels: '{alertname="CulvertPolicySelectsNothing",policy="openshell-sidecar"}', value: 1}
  - name: one unaccounted packet, also in a new or short-lived series, for an hour
    interval: 1m
    input_series:
      - {series: 'culvert_unaccounted_packets_total{namespace="n",sandbox="rises"}', values: '0x69 1x80'}
      - {series: 'culvert_unaccounted_packets_total{namespace="n",sandbox="new"}', values: '_x70 1x80'}
      - {series: 'culvert_unaccounted_packets_total{namespace="n",sandbox="ended"}', values: '_x70 1 stale'}
      - {series: 'culvert_unaccounted_packets_total{namespace="n",sandbox="old"}', values: '1x150'}
      - {series: 'culvert_unaccounted_packets_total{namespace="n",sandbox="clean"}', values: '0x150'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="CulvertUnaccountedPackets",namespace="n",sandbox="rises"}', value: 1}
          - {labels: '{alertname="CulvertUnaccountedPackets",namespace="n",sandbox="new"}', value: 1}
          - {labels: '{alertname="CulvertUnaccountedPackets",namespace="n",sandbox="ended"}', value: 1}
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 120m
        exp_samples:
          - {labels: '{alertname="CulvertUnaccountedPackets",namespace="n",sandbox="rises"}', value: 1}
          - {labels: '{alertname="CulvertUnaccountedPackets",namespace="n",sandbox="new"}', value: 1}
          - {labels: '{alertname="CulvertUnaccountedPackets",namespace="n",sandbox="ended"}', value: 1}
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 135m
        exp_samples: []
  - name: a spent budget, and not one that has room or is only audited
    interval: 1m
    input_series:
      - {series: 'culvert_budget_spent{namespace="n",sandbox="spent",policy="p",rule="api"}', values: '0 1x3'}
      - {series: 'culvert_budget_spent{namespace="n",sandbox="room",policy="p"}', values: '0x4'}
      - {series: 'culvert_budget_spent{namespace="n",sandbox="trial",policy="p"}', values: '1x4'}
      - {series: 'culvert_sandbox_state{namespace="n",sandbox="trial",state="auditing"}', values: '1x4'}
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{alertname="CulvertBudgetSpent",namespace="n",sandbox="spent",policy="p",rule="api"}', value: 1}]
