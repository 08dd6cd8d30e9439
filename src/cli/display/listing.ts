// How `list` shows one stream.
import type { OpenStream } from "../../archive/open-stream.js";
import { plaintextSize } from "../../crypto/cipher.js";
import { shortFingerprint } from "../../keys/fingerprint.js";
import { hasStrayBytes } from "../../text/bytes.js";
import { escapeName, jsonLine } from "../../text/escape.js";
import type { Metadata } from "../../tree/metadata.js";
import { twoDigits } from "./units.js";

export interface Listed {
  stream: OpenStream;
  /** Missing while it is hidden. */
  metadata: Metadata | undefined;
  storedSize: number;
}

const TYPE_LETTERS = { file: "-", directory: "d", symlink: "l" };
const STICKY = 0o1000;

function contentSize({ stream, storedSize }: Listed): number | null {
  if (stream.start.compressed) return null;
  return stream.key ? plaintextSize(storedSize) : storedSize;
}

function modifiedAt(metadata: Metadata | undefined): Date | undefined {
  const date = new Date(Math.floor((metadata?.mtime ?? NaN) / 1000));
  return Number.isNaN(date.getTime()) ? undefined : date;
}

export function formatMode(metadata: Metadata | undefined): string {
  const type = metadata ? TYPE_LETTERS[metadata.type] : "?";
  const mode = metadata?.mode;
  if (mode === undefined) return `${type}?????????`;
  const bits = [..."rwxrwxrwx"].map((letter, index) => (mode & (0o400 >> index) ? letter : "-"));
  if (mode & STICKY) bits[8] = bits[8] === "x" ? "t" : "T";
  return type + bits.join("");
}

export function formatTime(metadata: Metadata | undefined): string {
  const date = modifiedAt(metadata);
  if (date === undefined) return "-";
  const day = [date.getFullYear(), date.getMonth() + 1, date.getDate()].map(twoDigits).join("-");
  return `${day} ${twoDigits(date.getHours())}:${twoDigits(date.getMinutes())}`;
}

export function longLine(listed: Listed): string {
  const { stream, metadata, storedSize } = listed;
  const { key, recipients } = stream;
  const protection = !key ? "clear" : key.stored.plain ? "plain-key" : "encrypted";
  const others = recipients.length > 1 ? `+${recipients.length - 1}` : "";
  return [
    formatMode(metadata),
    String(contentSize(listed) ?? `(${storedSize})`).padStart(11),
    formatTime(metadata).padEnd(16),
    `${protection}${stream.start.compressed ? "+z" : ""}`.padEnd(11),
    (recipients.length > 0 ? shortFingerprint(recipients[0]) + others : "-").padEnd(18),
    escapeName(stream.name) + (metadata ? "" : " (name hidden)"),
  ].join(" ");
}

export function jsonRecord(listed: Listed): string {
  const { stream, metadata, storedSize } = listed;
  return jsonLine({
    name: stream.name,
    nameHex: hasStrayBytes(stream.name) ? stream.start.name.toString("hex") : undefined,
    type: metadata?.type ?? "unknown",
    size: contentSize(listed),
    storedSize,
    encrypted: stream.key !== undefined,
    compressed: stream.start.compressed,
    hidden: stream.hidden,
    recipients: stream.recipients,
    mode: metadata?.mode ?? null,
    mtime: modifiedAt(metadata)?.toISOString() ?? null,
    labels: metadata?.labels ?? {},
    extraHex: stream.start.extra.toString("hex"),
  });
}
