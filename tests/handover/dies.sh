#!/bin/sh
# A new release that dies once it has been given the store.
printf '%s\n' '{"hello":{"protocols":[1],"version":"9.0.0"}}' '"prepared"' >&0
grep -q released
exit 7
