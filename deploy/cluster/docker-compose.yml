# Three NATS nodes, two workers and monitoring. docs/reference/deployment.md explains it.
#
#   sh deploy/make-secrets.sh cluster
#   docker compose -f deploy/cluster/docker-compose.yml up -d --build
#
# Every port is on loopback. Set MQTT_BIND or PAGE_BIND in a .env beside this file to open one.

name: rigwatch-cluster

x-rigwatch: &rigwatch
  build: {context: ../.., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}

# rigwatch's image holds the nats-server that it is tested with.
x-node: &node
  <<: *rigwatch
  entrypoint: [sh, /etc/nats/start.sh]
  secrets: [nats_route, nats_worker, nats_gateway, nats_viewer]
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8222/healthz')"]
    interval: 15s
    timeout: 5s
    start_period: 60s

x-worker: &worker
  <<: *rigwatch
  depends_on: [nats-0, nats-1, nats-2, alertmanager]
  secrets: [nats_worker, http_token]
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9464/readyz')"]
    interval: 15s
    timeout: 5s
    start_period: 60s

services:
  # Each alias is the node's name under Kubernetes, so that the configs serve both.
  nats-0:
    <<: *node
    command: [--name=nats-0]
    networks: {default: {aliases: [nats-0.nats]}}
    ports: ["${MQTT_BIND:-127.0.0.1}:1883:1883"]
    volumes: ["./nats:/etc/nats:ro", "nats-0:/var/lib/rigwatch"]

  nats-1:
    <<: *node
    command: [--name=nats-1]
    networks: {default: {aliases: [nats-1.nats]}}
    ports: ["${MQTT_BIND:-127.0.0.1}:1884:1883"]
    volumes: ["./nats:/etc/nats:ro", "nats-1:/var/lib/rigwatch"]

  nats-2:
    <<: *node
    command: [--name=nats-2]
    networks: {default: {aliases: [nats-2.nats]}}
    ports: ["${MQTT_BIND:-127.0.0.1}:1885:1883"]
    volumes: ["./nats:/etc/nats:ro", "nats-2:/var/lib/rigwatch"]

  worker-0:
    <<: *worker
    command: [worker, /etc/rigwatch/rigwatch.toml, --name=worker-0]
    ports: ["${PAGE_BIND:-127.0.0.1}:9464:9464"]
    volumes:
      - ./rigwatch:/etc/rigwatch:ro
      - ../../models:/srv/models:ro
      - worker-0:/var/lib/rigwatch

  worker-1:
    <<: *worker
    command: [worker, /etc/rigwatch/rigwatch.toml, --name=worker-1]
    ports: ["${PAGE_BIND:-127.0.0.1}:9465:9464"]
    volumes:
      - ./rigwatch:/etc/rigwatch:ro
      - ../../models:/srv/models:ro
      - worker-1:/var/lib/rigwatch

  prometheus:
    extends: {file: ../../docker-compose.yml, service: prometheus}
    command:
      - --config.file=/etc/prometheus/cluster.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
      - --web.listen-address=0.0.0.0:9090

  alertmanager:
    extends: {file: ../../docker-compose.yml, service: alertmanager}

  grafana:
    extends: {file: ../../docker-compose.yml, service: grafana}

volumes:
  nats-0:
  nats-1:
  nats-2:
  worker-0:
  worker-1:
  prometheus:
  alertmanager:
  grafana:

secrets:
  nats_route: {file: ./secrets/nats_route}
  nats_worker: {file: ./secrets/nats_worker}
  nats_gateway: {file: ./secrets/nats_gateway}
  nats_viewer: {file: ./secrets/nats_viewer}
  http_token: {file: ./secrets/http_token}
  grafana_admin: {file: ./secrets/grafana_admin}
