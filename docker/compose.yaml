# CADDIS_USERNAME=sensor CADDIS_PASSWORD=change-me docker compose -f docker/compose.yaml up -d
#
# Only this machine can connect, unless MQTT_ADDRESS is set to another, such as 0.0.0.0:1883.

services:
  caddis:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        - RUST_IMAGE
    environment:
      - CADDIS_USERNAME
      - CADDIS_PASSWORD
      - CADDIS_ALLOW_ANONYMOUS
    ports:
      - "${MQTT_ADDRESS:-127.0.0.1:1883}:1883"
    volumes:
      - data:/data
    read_only: true
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    restart: unless-stopped

volumes:
  data:
