{{- if and .Values.podMonitor.enabled (not .Values.cleanup) }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "culvert.metadata" . | nindent 2 }}
    {{- with .Values.podMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "culvert.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - interval: {{ .Values.podMonitor.interval }}
      # The `namespace` label is the sandbox's, not the agent's.
      honorLabels: true
      # The pod declares no port, so the address is put together here.
      relabelings:
        - sourceLabels: [__meta_kubernetes_pod_ip]
          regex: "([^:]+)"
          replacement: "${1}:{{ .Values.listen.port }}"
          targetLabel: __address__
        - sourceLabels: [__meta_kubernetes_pod_ip]
          regex: "(.*:.*)"
          replacement: "[${1}]:{{ .Values.listen.port }}"
          targetLabel: __address__
        - sourceLabels: [__meta_kubernetes_pod_node_name]
          targetLabel: node
{{- end }}
