{{- with .Values.policies }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "culvert.metadata" $ | nindent 2 }}
data:
  policies.yaml: |
    {{- range . }}
    ---
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
