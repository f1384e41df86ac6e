# Kafka, the three workers, the console, Prometheus and a simulated fault every ten seconds. See docs/kafka.md.
name: faultwave

x-faultwave: &faultwave
  build: .
  init: true
  environment: &environment
    FAULTWAVE_BROKER: kafka:19092
    FAULTWAVE_GRID: faultwave/examples/two-ended.toml
    # For Prometheus, on the compose network. No worker's port is published.
    FAULTWAVE_METRICS_HOST: 0.0.0.0
    FAULTWAVE_METRICS_PORT: 9464

x-after-topics: &after-topics
  <<: *faultwave
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    topics:
      condition: service_completed_successfully

x-worker: &worker
  <<: *after-topics
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz', timeout=5)"]
    interval: 15s
    start_period: 30s

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:9092:9092
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka-data:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 20s
      retries: 12

  topics:
    <<: *faultwave
    # The feed writes tens of gigabytes an hour.
    command: [topics, --waveform-retention-hours, "0.1"]
    depends_on:
      kafka:
        condition: service_healthy

  detect:
    <<: *worker
    command: [run, detect]

  locate:
    <<: *worker
    command: [run, locate]

  alarm:
    <<: *worker
    command: [run, alarm]
    environment:
      <<: *environment
      # Passed on from the shell, where set. See docs/kafka.md.
      FAULTWAVE_WEBHOOK_URL:
      FAULTWAVE_WEBHOOK_TOKEN:

  console:
    <<: *after-topics
    command: [serve, --data-dir, /data, --host, 0.0.0.0]
    # Inside a container it must listen beyond loopback, which needs a token. Unless the shell
    # gives one, it makes its own once: `docker compose exec console cat /data/token`.
    entrypoint:
      - sh
      - -c
      - |
        if [ -z "$$FAULTWAVE_CONSOLE_TOKEN" ]; then
          [ -s /data/token ] || (umask 077; python -c 'import secrets; print(secrets.token_urlsafe())' >/data/token)
          export FAULTWAVE_CONSOLE_TOKEN_FILE=/data/token
        fi
        exec faultwave "$$@"
      - sh
    environment:
      <<: *environment
      FAULTWAVE_CONSOLE_TOKEN:
    ports:
      - 127.0.0.1:8470:8470
    volumes:
      - console-data:/data

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus-data:/prometheus

  feed:
    <<: *after-topics
    command: [simulate, --grid, faultwave/examples/two-ended.toml, --broker, "kafka:19092", --every, "10"]

volumes:
  kafka-data:
  console-data:
  prometheus-data:
