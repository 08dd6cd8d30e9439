// Parses the value of `pack --mtime`, which is stored in place of every file's own time.
import { EstreamError } from "../../errors.js";
import { fileTime, type FileTime } from "../../system/times.js";
import { quote } from "../../text/messages.js";

const SECONDS = /^@(-?)(\d+)(?:\.(\d+))?$/;
const ISO_8601 =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?:(:\d\d)(?:[.,](\d+))?)? ?(Z|[+-]\d\d(?::?\d\d)?)?)?$/;

function nanosecondsOf(text: string): bigint | undefined {
  const nanos = (fraction = ""): bigint => BigInt(fraction.padEnd(9, "0").slice(0, 9));
  const [, minus, whole, part] = SECONDS.exec(text) ?? [];
  if (whole) return BigInt(`${minus}${whole}000000000`) + (minus ? -nanos(part) : nanos(part));
  const [, day, time = "00:00", seconds = "", fraction, zone = "Z"] = ISO_8601.exec(text) ?? [];
  const ms = Date.parse(`${day}T${time}${seconds}${zone.length === 3 ? `${zone}:00` : zone}`);
  // Date reads February 30 as a day in March, so the day must come back unchanged.
  const isReal = day && !Number.isNaN(ms) && new Date(day).toJSON()?.startsWith(day);
  return isReal ? BigInt(ms) * 1_000_000n + nanos(fraction) : undefined;
}

/**
 * Parses a Date, an ISO 8601 time or "@SECONDS", and throws a usage error for anything else. A time
 * with no zone is UTC, so that all machines agree.
 */
export function fixedTime(given: Date | string): FileTime {
  const text = String(given instanceof Date ? given.toJSON() : given);
  const nanoseconds = nanosecondsOf(text);
  const time = nanoseconds === undefined ? undefined : fileTime(nanoseconds);
  if (time && Number.isSafeInteger(time.mtime)) return time;
  const forms = "a time from 1685 to 2254, as 2024-05-01T12:00:00Z or @SECONDS";
  throw new EstreamError("usage", `--mtime takes ${forms}, not ${quote(text)}`);
}
