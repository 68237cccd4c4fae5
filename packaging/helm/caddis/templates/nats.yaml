{{- if include "caddis.runsNats" . -}}
{{- $name := print (include "caddis.name" .) "-nats" -}}
{{- $nats := list . "nats" -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "caddis.labels" $nats | nindent 4 }}
data:
  nats.conf: |
    {{- include "caddis.natsSettings" . | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "caddis.labels" $nats | nindent 4 }}
spec:
  clusterIP: None
  # The servers must find each other to become ready.
  publishNotReadyAddresses: true
  selector: {{- include "caddis.selector" $nats | nindent 4 }}
  ports:
    - { name: client, port: 4222 }
    - { name: route, port: 6222 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "caddis.labels" $nats | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: 3
  # None is ready until two are running.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "caddis.selector" $nats | nindent 6 }}
  template:
    metadata:
      labels: {{- include "caddis.selector" $nats | nindent 8 }}
      annotations:
        checksum/settings: {{ print (include "caddis.natsSettings" .) (get (include "caddis.secret" . | fromYaml) "nats-password") | sha256sum }}
    spec:
      {{- include "caddis.podBasics" $nats | nindent 6 }}
      {{- with .Values.nats.nodeSelector }}
      nodeSelector: {{ toJson . }}
      {{- end }}
      {{- with .Values.nats.tolerations }}
      tolerations: {{ toJson . }}
      {{- end }}
      containers:
        - name: nats
          image: {{ print .Values.nats.image.repository ":" .Values.nats.image.tag | quote }}
          imagePullPolicy: {{ .Values.nats.image.pullPolicy }}
          args: [--config, /etc/nats/nats.conf]
          securityContext: {{ toJson .Values.securityContext }}
          resources: {{ toJson .Values.nats.resources }}
          ports:
            - { name: client, containerPort: 4222 }
            - { name: route, containerPort: 6222 }
            - { name: monitor, containerPort: 8222 }
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: PASSWORD
              valueFrom:
                secretKeyRef: {{ include "caddis.natsLogin" . }}
            # NATS reads these as it does its file, so they need the quotes.
            - name: QUOTED_PASSWORD
              value: '"$(PASSWORD)"'
            - name: ROUTES
              value: '[{{ range include "caddis.natsHosts" . | splitList " " }}"nats://route:$(PASSWORD)@{{ . }}:6222",{{ end }}]'
          # This passes once its streams are current, so an upgrade waits for that before the next server.
          startupProbe:
            httpGet: { path: /healthz, port: monitor }
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 180
          livenessProbe:
            httpGet: { path: "/healthz?js-enabled-only=true", port: monitor }
            periodSeconds: 30
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: "/healthz?js-server-only=true", port: monitor }
            periodSeconds: 10
            timeoutSeconds: 5
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: settings, mountPath: /etc/nats, readOnly: true }
      volumes:
        - name: settings
          configMap: { name: {{ $name }} }
  {{- include "caddis.claim" .Values.nats.persistence | nindent 2 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{- include "caddis.labels" $nats | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "caddis.selector" $nats | nindent 6 }}
{{- end }}
