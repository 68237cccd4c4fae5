# Three nodes, three NATS servers, and HAProxy in front. docs/docker.md says how to start them.
#
# Only this machine can connect, unless MQTT_ADDRESS is set to another, such as 0.0.0.0:1883.

x-locked-down: &locked-down
  read_only: true
  cap_drop:
    - ALL
  security_opt:
    - no-new-privileges:true
  restart: unless-stopped

x-node: &node
  <<: *locked-down
  image: ${BROKER_IMAGE:-caddis}
  environment:
    - CADDIS_USERNAME
    - CADDIS_PASSWORD
    - CADDIS_ALLOW_ANONYMOUS
    - CADDIS_CLUSTER=nats://caddis:${NATS_PASSWORD:?choose one of letters and digits}@nats-1:4222,nats://caddis:${NATS_PASSWORD}@nats-2:4222,nats://caddis:${NATS_PASSWORD}@nats-3:4222
  secrets:
    - admin-token
  networks:
    - front
    - back

x-nats: &nats
  <<: *locked-down
  image: ${NATS_IMAGE:-nats:2.12-alpine}
  entrypoint: [nats-server, --config, /etc/nats/nats.conf]
  environment:
    # NATS reads these as it does its file, so they need the quotes.
    PASSWORD: '"${NATS_PASSWORD}"'
    ROUTES: >-
      ["nats://route:${NATS_PASSWORD}@nats-1:6222",
      "nats://route:${NATS_PASSWORD}@nats-2:6222",
      "nats://route:${NATS_PASSWORD}@nats-3:6222"]
  networks:
    - back

services:
  haproxy:
    <<: *locked-down
    image: ${HAPROXY_IMAGE:-haproxy:3.2-alpine}
    entrypoint: [haproxy, -W, -db, -f, /etc/haproxy/haproxy.cfg]
    ports:
      - "${MQTT_ADDRESS:-127.0.0.1:1883}:1883"
      - "${ADMIN_ADDRESS:-127.0.0.1:8080}:8080"
    volumes:
      - ./haproxy.cfg:/etc/haproxy/haproxy.cfg:ro
    networks:
      - front

  caddis-1:
    <<: *node
    hostname: caddis-1
    volumes: [caddis-1:/data, ./caddis.toml:/etc/caddis/caddis.toml:ro]
  caddis-2:
    <<: *node
    hostname: caddis-2
    volumes: [caddis-2:/data, ./caddis.toml:/etc/caddis/caddis.toml:ro]
  caddis-3:
    <<: *node
    hostname: caddis-3
    volumes: [caddis-3:/data, ./caddis.toml:/etc/caddis/caddis.toml:ro]

  nats-1:
    <<: *nats
    command: [--name, nats-1]
    volumes: [nats-1:/data, ./nats.conf:/etc/nats/nats.conf:ro]
  nats-2:
    <<: *nats
    command: [--name, nats-2]
    volumes: [nats-2:/data, ./nats.conf:/etc/nats/nats.conf:ro]
  nats-3:
    <<: *nats
    command: [--name, nats-3]
    volumes: [nats-3:/data, ./nats.conf:/etc/nats/nats.conf:ro]

secrets:
  admin-token:
    file: ${ADMIN_TOKEN_FILE:-./admin.token}

networks:
  front:
  back:
    internal: true

volumes:
  # A node's volume is only a cache.
  caddis-1:
  caddis-2:
  caddis-3:
  nats-1:
  nats-2:
  nats-3:
