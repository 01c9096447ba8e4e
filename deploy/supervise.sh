#!/bin/sh
# Run a command again after a lost peer (exit 3) or a signal, and pass on any other exit code.
# Docker's own restart policies cannot tell one failure from another.
# `peerd serve` starts again after any exit, and gets SIGHUP, on which it reads its data anew.

child='' stopping='' serving='' pausing=''
trap 'stopping=1; kill -TERM $child 2>/dev/null' TERM INT HUP
if [ "$2" = serve ]; then
    serving=1
    trap '[ -n "$pausing" ] || kill -HUP $child 2>/dev/null' HUP
fi

run() {
    "$@" &
    child=$!
    [ -z "$stopping" ] || kill -TERM "$child"
    wait "$child"
    code=$?
    # A trapped signal ends `wait` early, while the peer still serves or saves its checkpoint.
    while [ -n "$stopping$serving" ] && kill -0 "$child" 2>/dev/null; do
        wait "$child"
        code=$?
    done
    child=''
}

while [ -z "$stopping" ]; do
    run "$@"
    if [ -n "$stopping" ] || { [ -z "$serving" ] && [ "$code" -ne 3 ] && [ "$code" -le 128 ]; }; then
        exit "$code"
    fi
    echo "exit code $code; starting again" >&2
    pausing=1
    run sleep "${PEERD_RESTART_SECONDS:-5}"
    pausing=''
done
exit 143
