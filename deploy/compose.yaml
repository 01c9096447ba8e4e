# Three peers on one engine, each with only its own shard and key. See docs/deploy.md.
name: peerd

x-peer: &peer
  image: peerd:0.1.0
  pull_policy: never
  # Compose mounts a key as it is, with mode 0600, so this must be the key's owner.
  user: ${PEERD_USER:?set it to the UID:GID that owns the keys}
  # The script restarts after exit code 3 or a signal; `on-failure` would repeat 1, 2 and 4.
  entrypoint: [supervise.sh, peerd]
  restart: "no"
  init: true
  stop_grace_period: 30s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  healthcheck:
    test: [CMD, peerd, status, "9100"]
    interval: 30s
    timeout: 15s

services:
  peer-1:
    <<: *peer
    command: >-
      --id 1 --peers /etc/peerd/peers.toml --key /run/secrets/key-1
      --out /var/lib/peerd --http 9100
    secrets: [key-1]
    volumes:
      - ${PEERD_DIR:?}/peers.toml:/etc/peerd/peers.toml:ro
      - ${PEERD_DIR:?}/shard-1.csv:/etc/peerd/shard-1.csv:ro
      - ${PEERD_DIR:?}/out:/var/lib/peerd

  peer-2:
    <<: *peer
    command: >-
      --id 2 --peers /etc/peerd/peers.toml --key /run/secrets/key-2
      --out /var/lib/peerd --http 9100
    secrets: [key-2]
    volumes:
      - ${PEERD_DIR:?}/peers.toml:/etc/peerd/peers.toml:ro
      - ${PEERD_DIR:?}/shard-2.csv:/etc/peerd/shard-2.csv:ro
      - ${PEERD_DIR:?}/out:/var/lib/peerd

  peer-3:
    <<: *peer
    command: >-
      --id 3 --peers /etc/peerd/peers.toml --key /run/secrets/key-3
      --out /var/lib/peerd --http 9100
    secrets: [key-3]
    volumes:
      - ${PEERD_DIR:?}/peers.toml:/etc/peerd/peers.toml:ro
      - ${PEERD_DIR:?}/shard-3.csv:/etc/peerd/shard-3.csv:ro
      - ${PEERD_DIR:?}/out:/var/lib/peerd

secrets:
  key-1:
    file: ${PEERD_DIR:?}/keys/peer-1.key
  key-2:
    file: ${PEERD_DIR:?}/keys/peer-2.key
  key-3:
    file: ${PEERD_DIR:?}/keys/peer-3.key
