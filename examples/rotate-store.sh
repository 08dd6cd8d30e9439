#!/usr/bin/env bash
# Moves every archive under a folder to a new key, four processes at a time. If it is interrupted,
# run it again. The new key replaces all of an archive's recipients. After a leak, add --rotate; the
# old key must then be one that still opens the archives.
#
#   rotate-store.sh store old.key new.key.pub [--rotate]
set -euo pipefail
store=$1 old=$2 new_public=$3
shift 3

# With GNU parallel: ... | parallel -0 -X estream rekey --in-place ...
find "$store" -type f -name '*.estream' -print0 |
  xargs -0 -r -P 4 -n 200 estream rekey --in-place -i "$old" -r "$new_public" "$@" --
