#!/usr/bin/env bash
# Shows where a dump is damaged, and saves every stream that the damage missed.
#
#   damaged-dump.sh dump.enc support_private.pem saved
set -uo pipefail
dump=$1 key=$2 folder=$3

# A fault is a line that starts with "!!", and the bytes that were passed over are a "gap".
estream debug "$dump" -i "$key" --skip-locked

estream unpack "$dump" -i "$key" --skip-locked --salvage -C "$folder" -v
status=$?
case $status in
0) echo "No damage was found." ;;
3) echo "The dump is damaged." ;;
5) echo "The dump's writer failed." ;;
esac
if [[ -z $(ls -A -- "$folder" 2>/dev/null) ]]; then
  echo "Nothing was saved: no whole stream is for this key."
  ((status != 0)) || status=4
fi
exit "$status"
