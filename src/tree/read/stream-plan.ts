// Turns a file's name and metadata, or a group's table, into the plan for its stream: the name and
// extra of the start block, and whether the stream is encrypted, hidden and compressed.
import type { StreamPlan } from "../../archive/write/stream-encoder.js";
import type { Codec } from "../../codec/compress.js";
import { GROUP_NAME } from "../../format/group-table.js";
import { encodeGroupExtra, encodeMetadata, type Metadata } from "../../format/metadata.js";
import type { FileTime } from "../../system/times.js";
import { textToBytes } from "../../text/bytes.js";

/** The choices that apply to every stream of a pack. */
export interface StreamSettings {
  labels: Metadata["labels"];
  checksumType: number;
  compress: Codec | false;
  hideNames: boolean;
  /** The metadata in a solid archive has its own version number, which older releases refuse. */
  solid: boolean;
  /** The time from --mtime, which is stored in place of each file's own. */
  time: FileTime | undefined;
}

/** Every stream has the same labels, so an unencrypted stream would reveal those of the hidden ones. */
function labelsFor(encrypt: boolean, { hideNames, labels }: StreamSettings): Metadata["labels"] {
  return hideNames && !encrypt ? undefined : labels;
}

/** Plans an ordinary stream, which holds one file, folder or symlink. */
export function planStream(
  name: string,
  metadata: Metadata,
  encrypt: boolean,
  settings: StreamSettings,
): StreamPlan {
  const { hideNames, checksumType } = settings;
  const hideName = hideNames && encrypt;
  // Anyone can see the compression flag, so all hidden streams get it. Otherwise it would reveal their type.
  const compress = (metadata.type === "file" || hideName) && settings.compress;
  const { mtime, nanos } = settings.time ?? metadata;
  // The fields are listed one by one because this runs for each file, and a spread is slow.
  const extra = encodeMetadata(
    {
      type: metadata.type,
      mode: metadata.mode,
      mtime,
      nanos,
      labels: labelsFor(encrypt, settings),
      size: compress ? metadata.size : undefined,
      codec: compress ? compress.name : undefined,
    },
    settings.solid,
  );
  return { name: textToBytes(name), extra, checksumType, encrypt, hideName, compress };
}

/** Plans the stream of a group. Its extra holds the table, where an ordinary stream has metadata. */
export function planGroup(table: Buffer, encrypt: boolean, settings: StreamSettings): StreamPlan {
  const { hideNames, checksumType, compress } = settings;
  const extra = encodeGroupExtra(table, labelsFor(encrypt, settings));
  return {
    name: GROUP_NAME,
    extra,
    checksumType,
    encrypt,
    hideName: hideNames && encrypt,
    compress,
  };
}
