// Formats the lines of `list --long`, and the modes, times, sizes and durations that other commands
// print too.
import { type Metadata, modifiedAt } from "../../format/metadata.js";
import { contentSize, type ListedStream } from "../../jobs/list.js";
import { shortFingerprint } from "../../keys/key.js";
import { escapeName } from "../../text/messages.js";

const TYPE_LETTERS = { file: "-", directory: "d", symlink: "l" };
const STICKY = 0o1000;

/** Returns the type and permissions in the style of `ls -l`, with "?" for whatever is unknown. */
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

/** Returns the name as `list` prints it. A hidden name is marked, so that its number is not taken for a name. */
export function nameLine({ stream, name }: ListedStream): string {
  return escapeName(name) + (stream.namesUnknown ? " (name hidden)" : "");
}

/**
 * Returns one line of `list --long`: mode, size, time, protection, first recipient and name. If the
 * content's size is unknown, the stored size is shown in parentheses.
 */
export function longLine(listed: ListedStream): string {
  const { stream, metadata, storedSize } = listed;
  const { key, recipients } = stream;
  const protection = !key
    ? "clear"
    : key.stored.plain && !key.ofOlderDump
      ? "plain-key"
      : "encrypted";
  const others = recipients.length > 1 ? `+${recipients.length - 1}` : "";
  return [
    formatMode(metadata),
    String(contentSize(listed) ?? `(${storedSize})`).padStart(11),
    formatTime(metadata).padEnd(16),
    `${protection}${stream.start.compressed ? "+z" : ""}`.padEnd(11),
    (recipients.length > 0 ? shortFingerprint(recipients[0]) + others : "-").padEnd(18),
    nameLine(listed) + (listed.linkTo ? ` link to ${escapeName(listed.linkTo)}` : ""),
  ].join(" ");
}

const UNITS = ["KiB", "MiB", "GiB", "TiB"];

export function formatSize(bytes: number): string {
  if (bytes < 1024) return `${Math.round(bytes)} B`;
  const power = Math.min(UNITS.length, Math.floor(Math.log2(bytes) / 10));
  return `${(bytes / 1024 ** power).toFixed(1)} ${UNITS[power - 1]}`;
}

function twoDigits(value: number): string {
  return String(value).padStart(2, "0");
}

export function formatDuration(seconds: number): string {
  const whole = Math.ceil(seconds);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const start = hours > 0 ? `${hours}:${twoDigits(minutes)}` : String(minutes);
  return `${start}:${twoDigits(whole % 60)}`;
}
