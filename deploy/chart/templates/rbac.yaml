apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "culvert.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "culvert.clusterMetadata" . | nindent 2 }}
rules:
  # Each agent asks only for its own node's pods, but RBAC cannot say so.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  - apiGroups: [culvert.dev]
    resources: [clusteregresspolicies, egresspolicies]
    verbs: [list, watch]
  # A status says whether a policy is accepted. This right cannot change a policy's spec.
  - apiGroups: [culvert.dev]
    resources: [clusteregresspolicies/status, egresspolicies/status]
    verbs: [patch]
  # Events report the state of sandboxes and the errors in policies.
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "culvert.clusterMetadata" . | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "culvert.name" . }}
subjects:
  - kind: ServiceAccount
    namespace: {{ .Release.Namespace }}
    name: {{ include "culvert.name" . }}
