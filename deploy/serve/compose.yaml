# A standing site (`up site`) or relay (`up relay`), one on a machine. See docs/deploy.md.
name: peerd-serve

x-peer: &peer
  image: peerd:0.1.0
  pull_policy: never
  # Compose mounts a key as it is, with mode 0600, so this must be the key's owner.
  user: ${PEERD_USER:?set it to the UID:GID that owns the key}
  restart: always
  init: true
  stop_grace_period: 30s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  healthcheck:
    test: [CMD, peerd, status, "9100"]
    interval: 30s
    timeout: 15s
  secrets: [key]

services:
  site:
    <<: *peer
    profiles: [site]
    command: >-
      serve --id ${PEERD_ID:?} --peers /etc/peerd/peers.toml --key /run/secrets/key
      --policy /data/site.toml --out /var/lib/peerd --http 9100
    volumes:
      - ${PEERD_DIR:?}/peers.toml:/etc/peerd/peers.toml:ro
      # A folder, since the mount of one file would not show an export that replaces it.
      - ${PEERD_DIR:?}/site:/data:ro
      - ${PEERD_DIR:?}/out:/var/lib/peerd

  relay:
    <<: *peer
    profiles: [relay]
    command: >-
      serve --id ${PEERD_ID:?} --peers /etc/peerd/peers.toml --key /run/secrets/key
      --bind 0.0.0.0:7100 --http 9100
    ports: ["7100:7100"]
    volumes:
      - ${PEERD_DIR:?}/peers.toml:/etc/peerd/peers.toml:ro

secrets:
  key:
    file: ${PEERD_DIR:?}/keys/peer-${PEERD_ID:?}.key
