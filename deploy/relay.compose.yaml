# A relay, on a host that every site can dial. It holds no data. See docs/deploy.md.
name: peerd-relay

services:
  relay:
    image: peerd:0.1.0
    pull_policy: never
    # Compose mounts a key as it is, with mode 0600, so this must be the key's owner.
    user: ${PEERD_USER:?set it to the UID:GID that owns the key}
    # The script restarts after exit code 3 or a signal, so the relay waits for its sites for good.
    entrypoint: [supervise.sh, peerd]
    command: >-
      --id 1 --peers /etc/peerd/peers.toml --key /run/secrets/key-1
      --out /var/lib/peerd --bind 0.0.0.0:7100 --http 9100
    ports: ["7100:7100"]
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
    secrets: [key-1]
    volumes:
      - ${PEERD_DIR:?}/peers.toml:/etc/peerd/peers.toml:ro
      - ${PEERD_DIR:?}/out:/var/lib/peerd

secrets:
  key-1:
    file: ${PEERD_DIR:?}/keys/peer-1.key
