#!/bin/sh
# A release that cannot take over from this one.
printf '%s\n' '{"hello":{"protocols":[2],"version":"9.0.0"}}' >&0
exec cat >/dev/null
