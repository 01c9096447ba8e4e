#!/bin/sh
# Run a command again after a lost peer (exit 3) or a signal, and pass on any other exit code.
# Docker's own restart policies cannot tell one failure from another.

child='' stopping=''
trap 'stopping=1; kill -TERM $child 2>/dev/null' TERM INT HUP

run() {
    "$@" &
    child=$!
    [ -z "$stopping" ] || kill -TERM "$child"
    wait "$child"
    code=$?
    # A trapped signal ends `wait` early, while the peer is still saving its checkpoint.
    while [ -n "$stopping" ] && kill -0 "$child" 2>/dev/null; do
        wait "$child"
        code=$?
    done
    child=''
}

while [ -z "$stopping" ]; do
    run "$@"
    if [ -n "$stopping" ] || { [ "$code" -ne 3 ] && [ "$code" -le 128 ]; }; then
        exit "$code"
    fi
    echo "exit code $code; starting again" >&2
    run sleep "${PEERD_RESTART_SECONDS:-5}"
done
exit 143
