#!/usr/bin/env bash
# Recovery files let par2 mend a stored archive, with no key. Make them again after each rekey.
#
#   repair.sh protect backup.estream
#   repair.sh repair  backup.estream backup.key
set -euo pipefail
action=$1 archive=$2

case $action in
protect)
  estream verify -q -- "$archive"
  rm -f -- "$archive.par2" "$archive".vol*.par2
  # Enough to make up for the loss of 5% of the archive.
  par2 create -q -q -r5 -n1 -- "$archive.par2" "$archive"
  ;;
repair)
  # The damaged file stays, as ARCHIVE.1. If par2 fails, try estream unpack --salvage.
  par2 repair -q -q -- "$archive.par2"
  estream verify -i "$3" -- "$archive"
  ;;
*)
  echo "usage: $0 protect ARCHIVE | repair ARCHIVE KEY" >&2
  exit 2
  ;;
esac
