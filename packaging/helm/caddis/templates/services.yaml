{{- $broker := list . "broker" -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "caddis.name" . }}
  labels: {{- include "caddis.labels" $broker | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- if ne .Values.service.type "ClusterIP" }}
  externalTrafficPolicy: {{ .Values.service.externalTrafficPolicy }}
  {{- end }}
  {{- if not .Values.cluster.enabled }}
  # A broker that is full is unready, and needs the clients that would empty it.
  publishNotReadyAddresses: true
  {{- end }}
  selector: {{- include "caddis.selector" $broker | nindent 4 }}
  ports:
    {{- range $scheme, $_ := include "caddis.ports" . | fromYaml }}
    - name: {{ $scheme }}
      port: {{ (get $.Values.listeners $scheme).port }}
      targetPort: {{ $scheme }}
    {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "caddis.name" . }}-admin
  labels: {{- include "caddis.labels" $broker | nindent 4 }}
spec:
  # Each node has its own metrics, and so its own name.
  clusterIP: None
  # The dashboard is needed most while the broker does not serve.
  publishNotReadyAddresses: true
  selector: {{- include "caddis.selector" $broker | nindent 4 }}
  ports:
    - name: admin
      port: 8080
      targetPort: admin
