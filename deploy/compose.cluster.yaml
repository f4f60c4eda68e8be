# Three servers on PostgreSQL and S3, all on one machine, to try failover. See docs/cluster.md.
# In this folder, with HOST the name by which clients know this machine:
#
#   printf 'HOST=%s\nDATABASE_PASSWORD=%s\nS3_SECRET=%s\n' HOST $(openssl rand -hex 16) $(openssl rand -hex 16) >.env
#   docker compose -f compose.cluster.yaml run --rm cert init HOST --client laptop
#   docker compose -f compose.cluster.yaml up -d
#   docker compose -f compose.cluster.yaml cp one:/etc/farwalk/clients/laptop/. ~/.config/farwalk
#   farwalk --server HOST:7051,HOST:7052,HOST:7053 status

name: farwalk-cluster

x-farwalk: &farwalk
  build:
    context: ..
    dockerfile: deploy/Containerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-server: &server
  <<: *farwalk
  restart: unless-stopped
  depends_on:
    postgres: { condition: service_healthy }
    s3: { condition: service_started }
  environment:
    FARWALK_CONFIG: /etc/farwalk/farwalk.toml
    # Neither service has a published port, so their traffic stays on this machine.
    FARWALK_META: postgres://farwalk@postgres/farwalk?sslmode=disable
    FARWALK_BLOBS: s3://farwalk?endpoint=http://s3:8333
    PGPASSWORD: ${DATABASE_PASSWORD:?}
    AWS_ACCESS_KEY_ID: farwalk
    AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?}
  volumes:
    - config:/etc/farwalk:ro

services:
  one:
    <<: *server
    command: [serve, --advertise, "${HOST:?}:7051"]
    ports: ["7051:7049"]

  two:
    <<: *server
    command: [serve, --advertise, "${HOST:?}:7052"]
    ports: ["7052:7049"]

  three:
    <<: *server
    command: [serve, --advertise, "${HOST:?}:7053"]
    ports: ["7053:7049"]

  postgres:
    image: docker.io/library/postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: farwalk
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?}
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, farwalk]
      interval: 2s
      retries: 30
    volumes:
      - metadata:/var/lib/postgresql/data

  s3:
    image: docker.io/chrislusf/seaweedfs:4.48
    restart: unless-stopped
    # Only the gateway, which asks for keys, is open to the other containers.
    command: >-
      server -dir=/data -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -volume.max=0
      -s3 -s3.ip.bind=0.0.0.0 -s3.config=/etc/s3.json -s3.port.iceberg=0 -s3.port.lance=0
    configs:
      - { source: s3, target: /etc/s3.json }
    volumes:
      - blobs:/data

  cert:
    <<: *farwalk
    profiles: [setup]
    entrypoint: [farwalk, cert, --dir, /etc/farwalk]
    network_mode: none
    volumes:
      - config:/etc/farwalk

configs:
  s3:
    content: |
      {"identities": [{"name": "farwalk", "actions": ["Admin", "Read", "Write", "List"],
                       "credentials": [{"accessKey": "farwalk", "secretKey": "${S3_SECRET:?}"}]}]}

volumes:
  config:
  metadata:
  blobs:
