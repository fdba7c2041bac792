{{- if (.Values.delegation).enabled }}
# A RoleBinding to this role, or to `admin` if it is aggregated, covers one namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "culvert.name" . }}-policy-author
  labels:
    {{- include "culvert.labels" . | nindent 4 }}
    {{- if .Values.delegation.aggregateToAdmin }}
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
    {{- end }}
rules:
  - apiGroups: [culvert.dev]
    resources: [egresspolicies]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
{{- end }}
