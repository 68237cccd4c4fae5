apiVersion: v2
name: caddis
description: An MQTT 3.1, 3.1.1 and 5.0 broker, alone or as a cluster
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.27.0-0"
keywords: [mqtt, broker, iot]
annotations:
  licenses: MIT OR Apache-2.0
