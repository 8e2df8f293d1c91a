# A scheduler, two workers and a demo job:  docker compose up
# docs/deployment.md says how to fit your own data, and what each variable does.

x-common: &common
  image: daskrecon:local
  pull_policy: never  # it is built here; an image of this name on a registry is someone else's
  user: ${RUN_AS:-1000:1000}
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ${DATA:-data}:/data

x-health: &health
  interval: 5s
  timeout: 10s
  retries: 5
  start_period: 30s

services:
  scheduler:
    <<: *common
    build:
      context: .
      dockerfile: deploy/Dockerfile
    pull_policy: build
    command: dask scheduler --host 0.0.0.0 --port 8786 --dashboard-address 0.0.0.0:8787
    environment:
      # The tasks of a worker that has been silent for this long go to others.
      DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL: 60s
    # Never publish 8786: a scheduler runs the code of anyone who can reach it.
    ports:
      - 127.0.0.1:${DASHBOARD_PORT:-8787}:8787
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/health.py, "127.0.0.1:8787"]
    restart: unless-stopped

  worker:
    <<: *common
    command: >-
      dask worker tcp://scheduler:8786
      --nthreads ${WORKER_THREADS:-2} --memory-limit ${WORKER_MEMORY:-2GB}
      --dashboard-address 127.0.0.1:8790 --no-dashboard --death-timeout 60
    deploy:
      replicas: 2
    depends_on:
      scheduler:
        condition: service_healthy
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/health.py, "127.0.0.1:8790", "scheduler:8787"]
    # A worker that loses its scheduler exits, and has to be started again.
    restart: unless-stopped

  demo:
    <<: *common
    command: >-
      daskrecon demo --scheduler tcp://scheduler:8786 --dir /data/demo --rows ${DEMO_ROWS:-2000000}
    depends_on:
      worker:
        condition: service_healthy

  # docker compose run --rm client daskrecon fit DATA -o MODEL --scheduler tcp://scheduler:8786
  client:
    <<: *common
    profiles: [client]
    command: daskrecon --help
    environment:
      # Where patches sort their rows. The workers see this folder too.
      DASK_DASKRECON__SCRATCH: /data
    depends_on:
      worker:
        condition: service_healthy

volumes:
  data:
