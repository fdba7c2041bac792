{{- $version := .Capabilities.KubeVersion.Version }}
{{- $await := ternary 0 (int .Values.awaitSuccessorSeconds) .Values.cleanup }}
{{- $surges := semverCompare ">=1.22.0-0" $version }}
{{- with .Values.updateStrategy }}
{{- $surges = not (has (.rollingUpdate | default dict | dig "maxSurge" 0 | toString) (list "0" "0%")) }}
{{- end }}
{{- $timeout := $await | default (ternary (int .Values.surgePatienceSeconds) 0 $surges) }}
{{- $mounts := and (include "culvert.mountsBpffs" .) (not .Values.cleanup) }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- if $await }}
  {{- $own := include "culvert.metadata" . | fromYaml }}
  {{- set $own "name" (printf "%s-%d" $own.name .Release.Revision) | toYaml | nindent 2 }}
  {{- else }}
  {{- include "culvert.metadata" . | nindent 2 }}
  {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "culvert.selector" . | nindent 6 }}
  {{- if .Values.cleanup }}
  # An agent must have stopped before its node is cleaned.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 100%
      {{- if semverCompare ">=1.22.0-0" $version }}
      maxSurge: 0
      {{- end }}
  {{- else }}
  # The old agent keeps running for this long, in case the new one fails after the handover.
  minReadySeconds: 10
  updateStrategy:
    {{- if .Values.updateStrategy }}
    {{- toYaml .Values.updateStrategy | nindent 4 }}
    {{- else if $surges }}
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1}
    {{- end }}
  {{- end }}
  template:
    metadata:
      labels:
        {{- include "culvert.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- $annotations := deepCopy .Values.podAnnotations }}
      {{- if not (include "culvert.hasAppArmorField" .) }}
      {{- $key := printf "container.apparmor.security.beta.kubernetes.io/%s" (ternary "cleanup" "agent" .Values.cleanup) }}
      {{- $annotations = merge $annotations (dict $key "unconfined") }}
      {{- end }}
      {{- if $mounts }}
      {{- $annotations = merge $annotations (dict "kubectl.kubernetes.io/default-container" "agent") }}
      {{- if not (include "culvert.hasAppArmorField" .) }}
      {{- $annotations = merge $annotations (dict "container.apparmor.security.beta.kubernetes.io/mount-bpffs" "unconfined") }}
      {{- end }}
      {{- end }}
      {{- with $annotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "culvert.name" . }}
      # The agent finds proxies and network namespaces through the node's processes.
      hostPID: true
      # The agent starts before the pod network does, and guards the node's ends of pods' interfaces.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      enableServiceLinks: false
      {{- range $field := list "priorityClassName" "tolerations" "nodeSelector" "affinity" }}
      {{- with get $.Values $field }}
      {{- toYaml (dict $field .) | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- if .Values.cleanup }}
      terminationGracePeriodSeconds: 1
      initContainers:
        - name: cleanup
          args: [cleanup, --wait=60]
          {{- include "culvert.nodeAccess" . | nindent 10 }}
      containers:
        # A DaemonSet's pod has to keep running. With no agent, this command waits for ever.
        - name: cleaned
          args: [gate, --timeout=0]
          {{- include "culvert.image" . | nindent 10 }}
          securityContext:
            runAsUser: 65534
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      {{- else }}
      {{- if $timeout }}
      terminationGracePeriodSeconds: {{ add $timeout 10 }}
      {{- end }}
      {{- if $mounts }}
      initContainers:
        # This mounts a bpffs in the node's own mount namespace if the node has none, so that pins
        # outlive the pod. Bidirectional mount propagation would need a privileged container.
        - name: mount-bpffs
          args: [mount-bpffs, --unless-mounted=/sys/fs/bpf, {{ quote .Values.host.bpffs }}]
          {{- $access := include "culvert.nodeAccess" . | fromYaml }}
          {{- $_ := set $access.securityContext "capabilities" (include "culvert.mountCapabilities" . | fromYaml) }}
          {{- $_ = set $access "volumeMounts" (list (dict "name" "bpffs" "mountPath" "/sys/fs/bpf" "readOnly" true)) }}
          {{- toYaml $access | nindent 10 }}
      {{- end }}
      containers:
        # The container declares no port. On the node's network, a port would keep a new agent from
        # being scheduled beside the old one.
        - name: agent
          args: {{ prepend .Values.extraArgs "agent" | toJson }}
          {{- include "culvert.nodeAccess" . | nindent 10 }}
          env:
            - name: CULVERT_NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: CULVERT_AGENT_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: CULVERT_INSTANCE
              valueFrom: {fieldRef: {fieldPath: metadata.uid}}
            - {name: CULVERT_LISTEN, value: "{{ .Values.listen.address }}:{{ .Values.listen.port }}"}
            - {name: CULVERT_LOG, value: {{ quote .Values.logLevel }}}
            {{- if $timeout }}
            - {name: CULVERT_AWAIT_SUCCESSOR, value: {{ quote $timeout }}}
            {{- end }}
            {{- with .Values.runtime.criSocket }}
            - {name: CULVERT_CRI_SOCKET, value: {{ quote . }}}
            {{- end }}
            {{- if .Values.runtime.nri.enabled }}
            - {name: CULVERT_NRI_SOCKET, value: {{ quote .Values.runtime.nri.socket }}}
            {{- else }}
            - {name: CULVERT_NO_NRI, value: "true"}
            {{- end }}
            {{- if .Values.policies }}
            - {name: CULVERT_POLICY, value: /etc/culvert/policies}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- $port := printf "port: %v" .Values.listen.port }}
          {{- if not (has .Values.listen.address (list "0.0.0.0" "[::]")) }}
          {{- $port = printf "%s, host: %q" $port (trimAll "[]" .Values.listen.address) }}
          {{- end }}
          # Until this passes, an old agent on the same port would answer the other probes.
          startupProbe:
            exec: {command: [culvert, in-charge]}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, {{ $port }}}
            periodSeconds: 3
            timeoutSeconds: 5
          # A restart cuts relayed connections, so the probe has to fail for two minutes first.
          livenessProbe:
            httpGet: {path: /healthz, {{ $port }}}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
      {{- end }}
      volumes:
        - name: cgroups
          hostPath: {path: {{ quote .Values.host.cgroups }}, type: Directory}
        - name: bpffs
          hostPath: {path: {{ quote .Values.host.bpffs }}, type: Directory}
        - name: state
          hostPath: {path: {{ quote .Values.host.state }}, type: DirectoryOrCreate}
        {{- if .Values.policies }}
        - name: policies
          configMap: {name: {{ include "culvert.name" . }}}
        {{- end }}
        {{- if and (.Values.credentials | default dict).secretName (not .Values.cleanup) }}
        # A missing Secret must not keep the agent from enforcing. Its sandboxes fail closed.
        - name: credentials
          secret: {secretName: {{ quote .Values.credentials.secretName }}, optional: true, defaultMode: 256}
        {{- end }}
