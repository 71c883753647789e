#!/bin/sh
# A release that is slow to start: it waits while its config has "# hold", for a minute at most.
echo "the stand-in waits" >&2
for _ in $(seq 600); do
    grep -q '# hold' "$3" || break
    sleep 0.1
done
exec "$(cat "$3.binary")" "$@"
