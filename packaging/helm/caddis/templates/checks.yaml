{{- /* What the schema could refuse only in obscure words. */ -}}
{{- with .Values.auth }}
  {{- if not (or .username .existingSecret .allowAnonymous $.Values.settings $.Values.env) }}
    {{- fail "nobody could log in: set auth.username and auth.password, auth.existingSecret or auth.allowAnonymous" }}
  {{- end }}
  {{- if ne (empty .username) (empty .password) }}
    {{- fail "auth.username and auth.password go together" }}
  {{- end }}
{{- end }}

{{- if not (include "caddis.ports" .) }}
  {{- fail "no listener is enabled" }}
{{- end }}
{{- if and (or .Values.listeners.mqtts.enabled .Values.listeners.wss.enabled) (not (or .Values.tls.existingSecret (and .Values.tls.cert .Values.tls.key))) }}
  {{- fail "mqtts and wss need tls.existingSecret, or tls.cert and tls.key" }}
{{- end }}

{{- with .Values.nats }}
  {{- if include "caddis.runsNats" $ }}
    {{- if or (ne .login "password") .tls.existingSecret }}
      {{- fail "the chart's own NATS servers take a password and no TLS; name others in nats.urls" }}
    {{- end }}
    {{- if not (regexMatch "^[A-Za-z0-9]*$" .password) }}
      {{- fail "nats.password goes into URLs, so it must be letters and digits" }}
    {{- end }}
  {{- else if $.Values.cluster.enabled }}
    {{- if not (or (eq .login "none") .existingSecret (and (eq .login "password") .password)) }}
      {{- fail "the servers of nats.urls need nats.password, nats.existingSecret, or nats.login=none" }}
    {{- end }}
    {{- if and .tls.clientCertificate (not .tls.existingSecret) }}
      {{- fail "nats.tls.clientCertificate needs nats.tls.existingSecret" }}
    {{- end }}
  {{- else if .urls }}
    {{- fail "nats.urls needs cluster.enabled" }}
  {{- end }}
{{- end }}

{{- $running := lookup "apps/v1" "StatefulSet" .Release.Namespace (include "caddis.name" .) }}
{{- $mode := include "caddis.mode" . }}
{{- if ne $mode (dig "metadata" "annotations" "caddis/mode" $mode $running) }}
  {{- fail "a change of cluster.enabled would leave the sessions and messages behind; install another release" }}
{{- end }}
