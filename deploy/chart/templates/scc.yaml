{{- $scc := toString .Values.openshift.scc }}
{{- if or (eq $scc "true") (and (eq $scc "auto") (include "culvert.isOpenShift" .)) }}
apiVersion: security.openshift.io/v1
kind: SecurityContextConstraints
metadata:
  {{- include "culvert.clusterMetadata" . | nindent 2 }}
users:
  - system:serviceaccount:{{ .Release.Namespace }}:{{ include "culvert.name" . }}
{{- $capabilities := .Values.securityContext.capabilities.add }}
{{- if include "culvert.mountsBpffs" . }}
{{- $capabilities = concat $capabilities (include "culvert.mountCapabilities" . | fromYaml).add | uniq }}
{{- end }}
allowedCapabilities: {{ toJson $capabilities }}
allowHostDirVolumePlugin: true
allowHostIPC: false
allowHostNetwork: true
allowHostPID: true
allowHostPorts: false
allowPrivilegedContainer: {{ default false .Values.securityContext.privileged }}
# Kubernetes refuses to turn this off for a container that has SYS_ADMIN.
allowPrivilegeEscalation: true
readOnlyRootFilesystem: false
fsGroup: {type: RunAsAny}
runAsUser: {type: RunAsAny}
seLinuxContext: {type: RunAsAny}
supplementalGroups: {type: RunAsAny}
seccompProfiles: [runtime/default]
volumes: [configMap, hostPath, projected, secret]
{{- end }}
