# One server with TLS. In this folder:
#
#   docker compose run --rm cert init HOST --client laptop
#   docker compose up -d
#   docker compose cp farwalk:/etc/farwalk/clients/laptop .

name: farwalk

x-farwalk: &farwalk
  build:
    context: ..
    dockerfile: deploy/Containerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  farwalk:
    <<: *farwalk
    restart: unless-stopped
    ports: ["7049:7049"]
    volumes:
      - config:/etc/farwalk:ro
      - data:/var/lib/farwalk

  cert:
    <<: *farwalk
    profiles: [setup]
    entrypoint: [farwalk, cert, --dir, /etc/farwalk]
    network_mode: none
    volumes:
      - config:/etc/farwalk

volumes:
  config:
  data:
