#!/usr/bin/env bash
# Moves every archive on an rclone remote to a new key. An object is replaced only after its
# successor has been read back and verified, which is why this takes the new private key.
#
#   rotate-remote.sh s3:backups old.key new.key [--rotate]
set -uo pipefail
remote=$1 old=$2 new=$3
shift 3

names=$(rclone lsf --recursive --files-only --include '*.estream' "$remote") || exit
leftovers=$(rclone lsf --recursive --files-only --include '*.estream.rekey-*' "$remote") || exit
status=0
if [[ -n $leftovers ]]; then
  printf 'left by an earlier run, and perhaps the only copy:\n%s\n' "$leftovers" >&2
  status=1
fi
while IFS= read -r name <&3; do
  [[ -n $name ]] || continue
  object=$remote/$name
  successor=$object.rekey-$$-$RANDOM
  # With both keys as identities, a second run goes through as well.
  if ! { rclone cat "$object" | estream rekey -i "$old" -i "$new" -r "$new" "$@" | rclone rcat "$successor" &&
    rclone cat "$successor" | estream verify -q -i "$new"; }; then
    printf 'left as it was: %q\n' "$object" >&2
    rclone deletefile "$successor"
    status=1
  elif ! rclone moveto --ignore-times "$successor" "$object"; then
    # rclone deletes the destination before it moves, so the successor may be the only copy now.
    printf 'not moved into place, and perhaps the only copy: %q\n' "$successor" >&2
    printf 'finish with: rclone moveto --ignore-times %q %q\n' "$successor" "$object" >&2
    status=1
  fi
done 3<<<"$names"
exit "$status"
