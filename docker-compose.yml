# rigwatch with a broker and monitoring. docs/reference/deployment.md explains it.
#
#   sh deploy/make-secrets.sh
#   docker compose up -d --build
#   docker compose --profile simulator up simulator
#
# Every port is on loopback. Set MQTT_BIND or PAGE_BIND in .env to open one to the lab.

x-confined: &confined
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local  # which rotates, unlike the default

x-rigwatch-build: &rigwatch-build
  context: .
  dockerfile: deploy/Dockerfile

services:
  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    entrypoint: [sh, /mosquitto/config/start.sh]
    ports: ["${MQTT_BIND:-127.0.0.1}:1883:1883"]
    volumes:
      - ./deploy/mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data
    secrets: [mqtt_rigwatch, mqtt_rig, mqtt_viewer]

  rigwatch:
    <<: *confined
    build: *rigwatch-build
    command: [run, /etc/rigwatch/rigwatch.toml]
    depends_on: [mosquitto, alertmanager]
    cpu_shares: 8192  # on a busy host, a stop goes before a dashboard
    ports: ["${PAGE_BIND:-127.0.0.1}:9464:9464"]
    volumes:
      - ./deploy/rigwatch:/etc/rigwatch:ro
      - ./models:/srv/models:ro
      - rigwatch:/var/lib/rigwatch
    secrets: [mqtt_rigwatch, http_token]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9464/readyz')"]
      interval: 15s
      timeout: 5s
      start_period: 90s

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    secrets: [http_token]

  alertmanager:
    <<: *confined
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.listen-address=0.0.0.0:9093
      - --cluster.listen-address=
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./deploy/alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_admin
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/rigwatch.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_PLUGINS_PUBLIC_KEY_RETRIEVAL_DISABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    secrets: [grafana_admin]

  # It sends on the real rig's topic, so never start it beside one.
  simulator:
    <<: *confined
    profiles: [simulator]
    restart: "no"
    build: *rigwatch-build
    command:
      - simulate
      - rig
      - --broker=/etc/rigwatch/simulator.toml
      - --topic=basin/rig/daq
      - --fault=generator-loss
      - --fault-at=60
      - --duration=90
    depends_on:
      rigwatch: {condition: service_healthy}
    volumes: ["./deploy/rigwatch:/etc/rigwatch:ro"]
    secrets: [mqtt_rig]

volumes:
  mosquitto:
  rigwatch:
  prometheus:
  alertmanager:
  grafana:

secrets:
  mqtt_rigwatch: {file: ./deploy/secrets/mqtt_rigwatch}
  mqtt_rig: {file: ./deploy/secrets/mqtt_rig}
  mqtt_viewer: {file: ./deploy/secrets/mqtt_viewer}
  http_token: {file: ./deploy/secrets/http_token}
  grafana_admin: {file: ./deploy/secrets/grafana_admin}
