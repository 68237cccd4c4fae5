{{- $name := include "caddis.name" . -}}
{{- $broker := list . "broker" -}}
{{- $hasLogin := or .Values.auth.username .Values.auth.existingSecret -}}
{{- $nats := .Values.nats -}}
{{- $hasNatsLogin := and .Values.cluster.enabled (ne $nats.login "none") -}}
{{- $hasNatsTls := and .Values.cluster.enabled $nats.tls.existingSecret -}}

{{- /* Each is a directory under /secrets. */ -}}
{{- $secrets := dict "admin" (dict "secretName" (.Values.admin.existingSecret | default $name) "items" (list (dict "key" "token" "path" "token"))) -}}
{{- if $hasLogin -}}
  {{- $_ := set $secrets "login" (dict "secretName" (.Values.auth.existingSecret | default $name) "items" (list (dict "key" "password" "path" "password"))) -}}
{{- end -}}
{{- if .Values.tls.existingSecret -}}
  {{- $_ := set $secrets "tls" (dict "secretName" .Values.tls.existingSecret) -}}
{{- else if .Values.tls.cert -}}
  {{- $_ := set $secrets "tls" (dict "secretName" $name "items" (list (dict "key" "tls.crt" "path" "tls.crt") (dict "key" "tls.key" "path" "tls.key"))) -}}
{{- end -}}
{{- if $hasNatsLogin -}}
  {{- $source := include "caddis.natsLogin" . | fromYaml -}}
  {{- $_ := set $secrets "nats" (dict "secretName" $source.name "items" (list (dict "key" $source.key "path" $nats.login))) -}}
{{- end -}}
{{- if $hasNatsTls -}}
  {{- $_ := set $secrets "nats-tls" (dict "secretName" $nats.tls.existingSecret) -}}
{{- end -}}
{{- with .Values.filesSecret -}}
  {{- $_ := set $secrets "files" (dict "secretName" .) -}}
{{- end -}}

apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "caddis.labels" $broker | nindent 4 }}
  annotations:
    caddis/mode: {{ include "caddis.mode" . }}
spec:
  serviceName: {{ $name }}-admin
  replicas: {{ .Values.cluster.enabled | ternary .Values.cluster.nodes 1 }}
  # In order, a pod that is not ready would hold up the others, and its own repair.
  podManagementPolicy: Parallel
  {{- if .Values.cluster.enabled }}
  # Lets its clients come back before the next node goes.
  minReadySeconds: 10
  {{- end }}
  selector:
    matchLabels: {{- include "caddis.selector" $broker | nindent 6 }}
  template:
    metadata:
      labels: {{- include "caddis.selector" $broker | nindent 8 }}
      annotations:
        # A change restarts the pods. A certificate is left out, since it is renewed without that.
        checksum/settings: {{ print (include "caddis.settings" .) (omit (include "caddis.secret" . | fromYaml) "tls.crt" "tls.key" | toYaml) | sha256sum }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "caddis.podBasics" $broker | nindent 6 }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{ toJson . }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{ toJson . }}
      {{- end }}
      containers:
        - name: caddis
          image: {{ print .Values.image.repository ":" (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          securityContext: {{ toJson .Values.securityContext }}
          resources: {{ toJson .Values.resources }}
          ports:
            {{- range $scheme, $port := include "caddis.ports" . | fromYaml }}
            - { name: {{ $scheme }}, containerPort: {{ $port }} }
            {{- end }}
            - { name: admin, containerPort: 8080 }
          env:
            - { name: CADDIS_CONFIG, value: /etc/caddis/caddis.toml }
            - { name: CADDIS_DATA_DIR, value: /data }
            - { name: CADDIS_ADMIN, value: "*:8080" }
            - { name: CADDIS_ADMIN__TOKEN_FILE, value: /secrets/admin/token }
            {{- if $hasLogin }}
            - name: CADDIS_USERNAME
              valueFrom:
                secretKeyRef: { name: {{ quote $secrets.login.secretName }}, key: username }
            - { name: CADDIS_PASSWORD_FILE, value: /secrets/login/password }
            {{- end }}
            {{- if .Values.auth.allowAnonymous }}
            - { name: CADDIS_ALLOW_ANONYMOUS, value: "true" }
            {{- end }}
            {{- if .Values.cluster.enabled }}
            - { name: CADDIS_CLUSTER__NAME, value: {{ quote .Values.cluster.name }} }
            - { name: CADDIS_CLUSTER__PARTITIONS, value: {{ quote .Values.cluster.partitions }} }
            {{- if $nats.urls }}
            - { name: CADDIS_CLUSTER, value: {{ join "," $nats.urls | quote }} }
            {{- else }}
            - name: CADDIS_CLUSTER
              value: nats://{{ include "caddis.natsHosts" . | replace " " ":4222,nats://" }}:4222
            - { name: CADDIS_CLUSTER__REPLICAS, value: "3" }
            {{- end }}
            {{- end }}
            {{- if $hasNatsLogin }}
            {{- if eq $nats.login "password" }}
            - { name: CADDIS_CLUSTER__USER, value: {{ quote $nats.user }} }
            {{- end }}
            - { name: CADDIS_CLUSTER__{{ upper $nats.login }}_FILE, value: /secrets/nats/{{ $nats.login }} }
            {{- end }}
            {{- if $hasNatsTls }}
            - { name: CADDIS_CLUSTER__CA, value: /secrets/nats-tls/ca.crt }
            {{- if $nats.tls.clientCertificate }}
            - { name: CADDIS_CLUSTER__CERT, value: /secrets/nats-tls/tls.crt }
            - { name: CADDIS_CLUSTER__KEY, value: /secrets/nats-tls/tls.key }
            {{- end }}
            {{- end }}
            {{- with .Values.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          # A large store takes a while to open or to migrate.
          startupProbe:
            httpGet: { path: /livez, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: { path: /livez, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          # This outlasts an election or a change of owner, when every node fails it at once. Some
          # load balancers cut the connections of a pod that is not ready.
          readinessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 3
            timeoutSeconds: 3
            failureThreshold: 7
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: settings, mountPath: /etc/caddis, readOnly: true }
            {{- range $directory, $_ := $secrets }}
            - { name: {{ $directory }}, mountPath: /secrets/{{ $directory }}, readOnly: true }
            {{- end }}
      volumes:
        - name: settings
          configMap: { name: {{ $name }} }
        {{- range $directory, $source := $secrets }}
        - name: {{ $directory }}
          secret: {{ set $source "defaultMode" 0440 | toJson }}
        {{- end }}
        {{- if not .Values.persistence.enabled }}
        - name: data
          emptyDir: {}
        {{- end }}
  {{- if .Values.persistence.enabled }}
  {{- include "caddis.claim" .Values.persistence | nindent 2 }}
  {{- end }}
{{- if .Values.cluster.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{- include "caddis.labels" $broker | nindent 4 }}
spec:
  maxUnavailable: 1
  # A node holds nothing that NATS does not.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "caddis.selector" $broker | nindent 6 }}
{{- end }}
