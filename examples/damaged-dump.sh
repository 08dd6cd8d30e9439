#!/usr/bin/env bash
# Shows where a dump is damaged, and saves the whole streams from before that point.
#
#   damaged-dump.sh dump.enc support_private.pem saved
set -uo pipefail
dump=$1 key=$2 folder=$3

# A fault is a line that starts with "!!", or a last row that says "stopped".
estream debug "$dump" -i "$key" --skip-locked

estream unpack "$dump" -i "$key" --skip-locked --salvage -C "$folder" -v
status=$?
case $status in
0) echo "The dump is whole." ;;
3) echo "The dump is damaged. What could be saved is in $folder." ;;
5) echo "The dump's writer failed. What it finished is in $folder." ;;
esac
exit "$status"
