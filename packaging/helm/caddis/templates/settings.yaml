apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "caddis.name" . }}
  labels: {{- include "caddis.labels" (list . "broker") | nindent 4 }}
data:
  caddis.toml: |
    {{- include "caddis.settings" . | trim | nindent 4 }}
{{- with include "caddis.secret" . | fromYaml }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "caddis.name" $ }}
  labels: {{- include "caddis.labels" (list $ "broker") | nindent 4 }}
data: {{- toYaml . | nindent 2 }}
{{- end }}
