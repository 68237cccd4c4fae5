{{/* Short enough for the suffixes of a StatefulSet's pods and their labels. */}}
{{- define "caddis.name" -}}
{{- $name := contains "caddis" .Release.Name | ternary .Release.Name (print .Release.Name "-caddis") -}}
{{- $name | trunc 46 | trimSuffix "-" -}}
{{- end -}}

{{/* These three take (list $ COMPONENT). */}}
{{- define "caddis.selector" -}}
app.kubernetes.io/name: caddis
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "caddis.labels" -}}
{{ include "caddis.selector" . }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
helm.sh/chart: caddis-{{ (first .).Chart.Version }}
{{- end -}}

{{- define "caddis.podBasics" -}}
{{- $values := (first .).Values -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{ toJson $values.podSecurityContext }}
{{- with $values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- $term := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" (dict "matchLabels" (include "caddis.selector" . | fromYaml)) }}
affinity:
  podAntiAffinity:
    {{- if eq $values.antiAffinity "required" }}
    requiredDuringSchedulingIgnoredDuringExecution:
      - {{- toYaml $term | nindent 8 }}
    {{- else }}
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm: {{- toYaml $term | nindent 10 }}
    {{- end }}
{{- end -}}

{{/* Takes a `persistence` table. It has no labels, since a claim's template cannot be changed. */}}
{{- define "caddis.claim" -}}
volumeClaimTemplates:
  - metadata:
      name: data
    spec:
      accessModes: [ReadWriteOnce]
      {{- with .storageClass }}
      storageClassName: {{ quote . }}
      {{- end }}
      resources:
        requests:
          storage: {{ .size }}
{{- end -}}

{{- define "caddis.mode" -}}
{{- .Values.cluster.enabled | ternary "cluster" "single" -}}
{{- end -}}

{{- define "caddis.runsNats" -}}
{{- if and .Values.cluster.enabled (not .Values.nats.urls) }}true{{ end -}}
{{- end -}}

{{/* The enabled listeners, each with its port in the pod. */}}
{{- define "caddis.ports" -}}
{{- range $scheme, $port := dict "mqtt" 1883 "mqtts" 8883 "ws" 8083 "wss" 8084 }}
{{- if (get $.Values.listeners $scheme).enabled }}
{{ $scheme }}: {{ $port }}
{{- end }}
{{- end }}
{{- end -}}

{{/* The host names of the chart's NATS servers, with spaces between. */}}
{{- define "caddis.natsHosts" -}}
{{- $name := print (include "caddis.name" .) "-nats" -}}
{{- range until 3 }}{{ if . }} {{ end }}{{ $name }}-{{ . }}.{{ $name }}.{{ $.Release.Namespace }}.svc{{ end -}}
{{- end -}}

{{/*
The data of the chart's own Secret. What was made for an earlier revision is kept, and what is made
now is remembered, so that every template sees the same.
*/}}
{{- define "caddis.secret" -}}
{{- if not (hasKey .Values "madeSecret") -}}
  {{- $old := (lookup "v1" "Secret" .Release.Namespace (include "caddis.name" .)).data | default dict -}}
  {{- $data := dict -}}
  {{- with .Values.auth }}{{ if and .username (not .existingSecret) -}}
    {{- $_ := set $data "username" (b64enc .username) -}}
    {{- $_ := set $data "password" (b64enc .password) -}}
  {{- end }}{{ end -}}
  {{- with .Values.admin }}{{ if not .existingSecret -}}
    {{- $_ := set $data "token" (b64enc .token | default $old.token | default (randAlphaNum 32 | b64enc)) -}}
  {{- end }}{{ end -}}
  {{- with .Values.tls }}{{ if and .cert (not .existingSecret) -}}
    {{- $_ := set $data "tls.crt" (b64enc .cert) -}}
    {{- $_ := set $data "tls.key" (b64enc .key) -}}
  {{- end }}{{ end -}}
  {{- with .Values.nats }}{{ if and $.Values.cluster.enabled (eq .login "password") (not .existingSecret) -}}
    {{- $_ := set $data "nats-password" (b64enc .password | default (get $old "nats-password") | default (randAlphaNum 32 | b64enc)) -}}
  {{- end }}{{ end -}}
  {{- $_ := set .Values "madeSecret" $data -}}
{{- end -}}
{{- toYaml .Values.madeSecret -}}
{{- end -}}

{{/* Where the nodes' login to NATS is, as a secretKeyRef. */}}
{{- define "caddis.natsLogin" -}}
{{- with .Values.nats.existingSecret -}}
{ name: {{ quote . }}, key: {{ $.Values.nats.login }} }
{{- else -}}
{ name: {{ include "caddis.name" . }}, key: nats-password }
{{- end -}}
{{- end -}}

{{/* The user's tables come first, or a stray key of theirs would fall to a listener. */}}
{{- define "caddis.settings" -}}
{{ .Values.settings }}
{{- range $scheme, $port := include "caddis.ports" . | fromYaml }}

[[listeners]]
url = "{{ $scheme }}://*:{{ $port }}"
{{- if has $scheme (list "mqtts" "wss") }}
cert = "/secrets/tls/tls.crt"
key = "/secrets/tls/tls.key"
{{- end }}
{{- with (get $.Values.listeners $scheme).settings }}
{{ . }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "caddis.natsSettings" -}}
server_name: $POD_NAME
port: 4222
http_port: 8222
authorization { user: {{ quote .Values.nats.user }}, password: $QUOTED_PASSWORD }

jetstream {
  store_dir: /data
  # By default it syncs every two minutes, and a power cut loses what was acknowledged.
  sync_interval: always
}

cluster {
  name: caddis
  port: 6222
  authorization { user: route, password: $QUOTED_PASSWORD }
  routes: $ROUTES
  # Addresses change when pods restart, so the nodes are to keep to the names.
  no_advertise: true
}
{{- end -}}
