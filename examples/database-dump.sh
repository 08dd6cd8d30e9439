#!/usr/bin/env bash
# A database dump through a pipeline and back, with no plaintext on disk.
#
#   database-dump.sh backup  backup.key.pub shop.estream pg_dump shop
#   database-dump.sh restore backup.key     shop.estream psql shop
set -euo pipefail
action=$1 key=$2 archive=$3
shift 3

case $action in
backup)
  # To pack, a dump that dies half way looks like a short one. So the new archive replaces the
  # old only when the whole pipeline has succeeded.
  trap 'rm -f -- "$archive.new"' EXIT
  "$@" | estream pack -z --name dump.sql -r "$key" -o "$archive.new"
  mv -- "$archive.new" "$archive"
  ;;
restore)
  # -O writes as it reads, so check the archive to its end before the database sees any of it.
  estream verify -q "$archive" -i "$key"
  estream unpack "$archive" -i "$key" -O | "$@"
  ;;
*)
  echo "usage: $0 backup|restore KEY ARCHIVE COMMAND..." >&2
  exit 2
  ;;
esac
