# `docker compose up` runs a simulated fab. docs/deployment.md says how to run a real one.
name: fabtir

x-logging: &logging
  driver: json-file
  options: { max-size: 20m, max-file: "5" }

x-image: &image
  build: { context: ., dockerfile: deploy/Dockerfile }
  logging: *logging
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-site: &site ${FABTIR_SITE_DIR:-./deploy/site}:/site:ro

x-environment: &environment
  FABTIR_SITE: /site/site.toml
  FABTIR_DATA_DIR: /data
  FABTIR_HOST: 0.0.0.0
  FABTIR_PORT: "8000"
  FABTIR_LOG_LEVEL: ${FABTIR_LOG_LEVEL:-INFO}
  FABTIR_NATS_URL: tls://nats:4222
  FABTIR_NATS_USER: fabtir
  FABTIR_NATS_PASSWORD_FILE: /secrets/services/nats_password
  FABTIR_NATS_CA_FILE: /secrets/services/ca.pem
  FABTIR_SCAN_BUFFER_MB: ${FABTIR_SCAN_BUFFER_MB:-4096}

x-service: &service
  <<: *image
  restart: unless-stopped
  stop_grace_period: 20s
  volumes: [*site, "secrets-services:/secrets/services:ro"]
  healthcheck:
    # It sends no secret, so it takes any certificate. Compose may give it a proxy, which it must not use.
    test:
      - CMD
      - python
      - -c
      - |
        import os, ssl, urllib.request as r
        scheme = "https" if os.environ.get("FABTIR_TLS_CERT_FILE") else "http"
        opener = r.build_opener(r.ProxyHandler({}), r.HTTPSHandler(context=ssl._create_unverified_context()))
        opener.open(scheme + "://127.0.0.1:8000/readyz", timeout=8)
    interval: 10s
    timeout: 10s
    start_period: 60s
  depends_on:
    nats: { condition: service_healthy }
    roles: { condition: service_completed_successfully }

services:
  # Runs at each start, makes whatever is missing, and ends. The others each mount only their own share.
  secrets:
    <<: *image
    command: [fabtir, secrets, /secrets, --roles]
    restart: "no"
    network_mode: none
    environment:
      FABTIR_SITE: /site/site.toml
      FABTIR_NATS_HOSTS: ${FABTIR_NATS_HOSTS:-}
    volumes:
      - *site
      - secrets-private:/secrets/private
      - secrets-services:/secrets/services
      - secrets-nats:/secrets/nats
      - secrets-database:/secrets/database
      - secrets-grafana:/secrets/grafana
      - secrets-gateway:/secrets/gateway
      - secrets-calibrator:/secrets/calibrator

  # Runs at each start, gives the services and Grafana their database roles, and ends. It alone is the superuser.
  roles:
    <<: *image
    command: [fabtir, roles, /secrets]
    restart: "no"
    environment:
      FABTIR_DATABASE_URL: postgresql://fabtir@timescaledb:5432/fabtir
      FABTIR_DATABASE_PASSWORD_FILE: /secrets/database/password
    volumes:
      - secrets-database:/secrets/database:ro
      - secrets-grafana:/secrets/grafana:ro
      - secrets-gateway:/secrets/gateway:ro
      - secrets-calibrator:/secrets/calibrator:ro
    depends_on:
      timescaledb: { condition: service_healthy }

  nats:
    image: nats:2.15.1-alpine
    command: [nats-server, --config, /etc/nats/nats.conf]
    restart: unless-stopped
    stop_grace_period: 30s
    logging: *logging
    environment:
      # In quotes, or NATS would read 2m as two million seconds.
      NATS_SYNC_INTERVAL: '"${NATS_SYNC_INTERVAL:-2s}"'
    volumes:
      - ./deploy/nats/nats.conf:/etc/nats/nats.conf:ro
      - ./deploy/nats/health.sh:/etc/nats/health.sh:ro
      - secrets-nats:/secrets/nats:ro
      - nats:/data
    healthcheck:
      test: [CMD, sh, /etc/nats/health.sh, "http://127.0.0.1:8222/healthz", /data/nats.pid, /dev/shm/was-well]
      interval: 5s
      start_period: 5m
    depends_on:
      secrets: { condition: service_completed_successfully }

  timescaledb:
    image: timescale/timescaledb:2.29.2-pg17
    # A restore makes every chunk in one transaction.
    command: [postgres, -c, max_locks_per_transaction=512, -c, max_connections=200]
    restart: unless-stopped
    stop_grace_period: 2m
    shm_size: 1gb
    logging: *logging
    environment:
      POSTGRES_USER: fabtir
      POSTGRES_DB: fabtir
      POSTGRES_PASSWORD_FILE: /secrets/database/password
      TIMESCALEDB_TELEMETRY: "off"
    volumes:
      - secrets-database:/secrets/database:ro
      - timescaledb:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, which stays shut while the image sets up a new database.
      test: [CMD, pg_isready, -q, -h, 127.0.0.1, -U, fabtir]
      interval: 5s
      start_period: 5m
    depends_on:
      secrets: { condition: service_completed_successfully }

  acquirer:
    <<: *service
    command: [fabtir, acquirer]
    environment:
      <<: *environment
      FABTIR_INSTRUMENTS: ${FABTIR_INSTRUMENTS:-}
    volumes: [*site, "secrets-services:/secrets/services:ro", "spool:/data"]
    # It measures even while the servers are down.
    depends_on:
      secrets: { condition: service_completed_successfully }

  analyzer:
    <<: *service
    command: [fabtir, analyzer]
    environment: *environment

  calibrator:
    <<: *service
    command: [fabtir, calibrator]
    environment:
      <<: *environment
      FABTIR_DATABASE_URL: postgresql://fabtir_calibrator@timescaledb:5432/fabtir
      FABTIR_DATABASE_PASSWORD_FILE: /secrets/calibrator/database_password
    volumes: [*site, "secrets-services:/secrets/services:ro", "secrets-calibrator:/secrets/calibrator:ro"]

  gateway:
    <<: *service
    command: [fabtir, gateway]
    environment:
      <<: *environment
      FABTIR_DATABASE_URL: postgresql://fabtir_gateway@timescaledb:5432/fabtir
      FABTIR_DATABASE_PASSWORD_FILE: /secrets/gateway/database_password
      FABTIR_ADMIN_KEY_FILE: /secrets/services/admin_key
      WEBHOOK_SECRET: ${WEBHOOK_SECRET:-}  # for a webhook with secret_env = "WEBHOOK_SECRET"
      FABTIR_TLS_CERT_FILE: ${FABTIR_TLS_CERT_FILE:-}
      FABTIR_TLS_KEY_FILE: ${FABTIR_TLS_KEY_FILE:-}
    volumes: [*site, "secrets-services:/secrets/services:ro", "secrets-gateway:/secrets/gateway:ro"]
    # Two gateways need a range: FABTIR_GATEWAY_PORTS=8000-8001 docker compose up --scale gateway=2
    ports: ["${FABTIR_BIND:-127.0.0.1}:${FABTIR_GATEWAY_PORTS:-8000}:8000"]

  grafana:
    image: grafana/grafana:12.4.3
    restart: unless-stopped
    logging: *logging
    cap_drop: [ALL]
    group_add: ["10001"]  # the group of the secrets' files
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana/admin_password
      GF_SECURITY_SECRET_KEY__FILE: /secrets/grafana/secret_key
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fab.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports: ["${FABTIR_BIND:-127.0.0.1}:${FABTIR_GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - secrets-grafana:/secrets/grafana:ro
      - grafana:/var/lib/grafana
    healthcheck:
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      start_period: 60s
    depends_on:
      timescaledb: { condition: service_healthy }

volumes:
  nats:
  timescaledb:
  spool:
  grafana:
  secrets-private:
  secrets-services:
  secrets-nats:
  secrets-database:
  secrets-grafana:
  secrets-gateway:
  secrets-calibrator:
