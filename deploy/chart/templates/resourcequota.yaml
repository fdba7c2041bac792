{{- $class := .Values.priorityClassName }}
{{- $critical := has $class (list "system-node-critical" "system-cluster-critical") }}
{{- if and .Values.priorityClassQuota $critical (ne .Release.Namespace "kube-system") }}
# GKE admits a pod of this priority class only in a namespace that has a quota for the class.
# The quota sets no limit, so it never keeps an agent off a node.
apiVersion: v1
kind: ResourceQuota
metadata:
  {{- include "culvert.metadata" . | nindent 2 }}
spec:
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [{{ $class }}]}
{{- end }}
