{{- define "culvert.name" -}}
{{ contains "culvert" .Release.Name | ternary .Release.Name (printf "%s-culvert" .Release.Name) | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* An agent recognises the pods of other agents by the first label. */}}
{{- define "culvert.selector" -}}
app.kubernetes.io/name: culvert
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "culvert.labels" -}}
{{ include "culvert.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{- define "culvert.clusterMetadata" -}}
name: {{ include "culvert.name" . }}
labels:
  {{- include "culvert.labels" . | nindent 2 }}
{{- end }}

{{- define "culvert.metadata" -}}
namespace: {{ .Release.Namespace }}
{{ include "culvert.clusterMetadata" . }}
{{- end }}

{{- define "culvert.image" -}}
{{- $image := .Values.image -}}
{{- if $image.digest -}}
image: {{ printf "%s@%s" $image.repository $image.digest | quote }}
{{- else -}}
image: {{ printf "%s:%s" $image.repository (default .Chart.AppVersion $image.tag | toString) | quote }}
{{- end }}
imagePullPolicy: {{ $image.pullPolicy }}
{{- end }}

{{- define "culvert.hasAppArmorField" -}}
{{ if semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version }}true{{ end }}
{{- end }}

{{- define "culvert.isOpenShift" -}}
{{ if .Capabilities.APIVersions.Has "security.openshift.io/v1" }}true{{ end }}
{{- end }}

{{- define "culvert.mountsBpffs" -}}
{{- $mount := toString .Values.host.mountBpffs }}
{{- if or (eq $mount "true") (and (eq $mount "auto") (not (include "culvert.isOpenShift" .))) }}true{{ end }}
{{- end }}

{{/* Entering the node's mount namespace takes all three. */}}
{{- define "culvert.mountCapabilities" -}}
drop: [ALL]
add: [SYS_ADMIN, SYS_CHROOT, SYS_PTRACE]
{{- end }}

{{/* The access to the node that `agent`, `cleanup` and `mount-bpffs` need. */}}
{{- define "culvert.nodeAccess" -}}
{{ include "culvert.image" . }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  {{- toYaml .Values.securityContext | nindent 2 }}
  {{- if and (include "culvert.hasAppArmorField" .) (not .Values.securityContext.appArmorProfile) }}
  # The runtimes' default profile forbids writing to bpffs, and reading the node's processes.
  appArmorProfile:
    type: Unconfined
  {{- end }}
resources:
  {{- toYaml .Values.resources | nindent 2 }}
volumeMounts:
  - {name: cgroups, mountPath: /sys/fs/cgroup, readOnly: true}
  - {name: bpffs, mountPath: /sys/fs/bpf}
  - {name: state, mountPath: /var/lib/culvert}
  {{- if .Values.policies }}
  - {name: policies, mountPath: /etc/culvert/policies, readOnly: true}
  {{- end }}
  {{- if and (.Values.credentials | default dict).secretName (not .Values.cleanup) }}
  - {name: credentials, mountPath: /etc/culvert/credentials, readOnly: true}
  {{- end }}
{{- end }}
