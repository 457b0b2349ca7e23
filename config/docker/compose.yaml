# The daemon, fed by the simulator. From the top of the checkout:
#
#   docker compose -f config/docker/compose.yaml up --build
#   radar-pipeline subscribe

x-common: &common
  build: ../..
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  daemon:
    <<: *common
    ports: ["127.0.0.1:5555:5555", "127.0.0.1:5556:5556", "127.0.0.1:9555:9555"]
    volumes:
      - ./settings.yaml:/etc/radar-pipeline/settings.yaml:ro
      - cache:/var/cache/radar-pipeline
      - recordings:/var/lib/radar-pipeline

  simulator:
    <<: *common
    entrypoint: [radar-driver]
    command: [simulator, --to, "tcp://daemon:5555"]
    healthcheck:
      disable: true

volumes:
  cache:
  recordings:
