import { TAKES_ANY_NAME } from "./portable.js";

const NAMES = String.raw`'報告 🎉' $'\xc3\xa9' $'e\xcc\x81' $'caf\xe9' $'\xef\xbf\xbd' $'\xed\xa0\x80' $'line\nbreak' $'\x1b[31m' $'\xef\xbb\xbfbom'`;
const PLAIN_NAMES = String.raw`'$(touch x) *?[a];&"' 'C:\CON<>|' -rf ' spaced ' dot. ... __proto__ "$(printf 'n%.0s' {1..255})"`;

/** A shell script that makes `tree`, with each thing that archivers tend to lose. */
export const MAKE_ODD_TREE = String.raw`
  mkdir -p tree/{empty,read-only/inner,sticky,private} && cd tree
  echo dot > .dotfile && : > empty-file && echo run > script && echo kept > read-only/inner/file
  head -c 3000000 /dev/urandom > large
  ln script hard-link && ln -s script relative && ln -s /etc/hostname absolute && ln -s nowhere dangling
  ln -s read-only to-folder
  for name in ${PLAIN_NAMES} ${TAKES_ANY_NAME ? NAMES : ""}; do
    mkdir -p "folders/$name" && echo "$name" > "./$name" && ln -s -- "$name" "folders/$name/$name"
  done
  chmod 755 script && chmod 400 .dotfile && chmod 666 large && chmod 1777 sticky && chmod 700 private
  touch -t 200102030405.06 script empty read-only && touch -h -t 201102030405.06 dangling
  touch -t 196002030405.06 empty-file
  chmod 555 read-only/inner read-only
`;
