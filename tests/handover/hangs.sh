#!/bin/sh
# A new release that plays its part until the old workers have stopped, and then hangs.
printf '%s\n' '{"hello":{"protocols":[1,2],"version":"9.0.0","unknown":0}}' '"prepared"' '"ready"' >&0
exec cat >/dev/null
