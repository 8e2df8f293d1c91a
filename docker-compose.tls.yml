# Mutual TLS between the scheduler, the workers and clients:
#   deploy/make-certs.sh
#   docker compose -f docker-compose.yml -f docker-compose.tls.yml up

x-tls: &tls
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /run/secrets/ca-cert

x-client: &client
  <<: *tls
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /run/secrets/client-cert
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /run/secrets/client-key

services:
  scheduler:
    command: >-
      dask scheduler --protocol tls --host 0.0.0.0 --port 8786 --dashboard-address 0.0.0.0:8787
    environment:
      <<: *tls
      DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /run/secrets/scheduler-cert
      DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /run/secrets/scheduler-key
    secrets: [ca-cert, scheduler-cert, scheduler-key]

  worker:
    command: >-
      dask worker tls://scheduler:8786
      --nthreads ${WORKER_THREADS:-2} --memory-limit ${WORKER_MEMORY:-2GB}
      --dashboard-address 127.0.0.1:8790 --no-dashboard --death-timeout 60
    environment:
      <<: *tls
      DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /run/secrets/worker-cert
      DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /run/secrets/worker-key
    secrets: [ca-cert, worker-cert, worker-key]

  demo:
    command: >-
      daskrecon demo --scheduler tls://scheduler:8786 --dir /data/demo --rows ${DEMO_ROWS:-2000000}
    environment: *client
    secrets: [ca-cert, client-cert, client-key]

  client:
    environment: *client
    secrets: [ca-cert, client-cert, client-key]

secrets:
  ca-cert:
    file: ${CERTS:-./deploy/certs}/ca.pem
  scheduler-cert:
    file: ${CERTS:-./deploy/certs}/scheduler.pem
  scheduler-key:
    file: ${CERTS:-./deploy/certs}/scheduler.key
  worker-cert:
    file: ${CERTS:-./deploy/certs}/worker.pem
  worker-key:
    file: ${CERTS:-./deploy/certs}/worker.key
  client-cert:
    file: ${CERTS:-./deploy/certs}/client.pem
  client-key:
    file: ${CERTS:-./deploy/certs}/client.key
