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
  # Through a pipe, a dump that dies half way would look like a short one. With --command, pack sees
  # it fail, and the old archive stays.
  printf -v command ' %q' "$@"
  DUMP=$command estream pack --zstd --command "dump.sql=bash -c \"\$DUMP\"" -r "$key" -o "$archive"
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
