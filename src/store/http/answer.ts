import type { IncomingMessage } from "node:http";

/** A date has whole seconds, so it tells versions apart only once it is well past. */
const SETTLED_MS = 60_000;

/** Something on a web server or in a bucket, which a GET fetches whole or in part. */
export interface Resource {
  /** Starts the message of a failure, and reads like "cannot read x". */
  action: string;
  /** Whether `get` already repeats a request that fails. */
  retries: boolean;
  /** `range` is the header's value. Gives undefined if the server refuses that range. */
  get(range: string | undefined, signal: AbortSignal): Promise<IncomingMessage | undefined>;
}

/** The header that changes whenever the content does, and its value. */
export type Validator = [header: "etag" | "last-modified", value: string];

/** A response of status 200 or 206. */
export interface Answer {
  body: IncomingMessage;
  isRange: boolean;
  /** The position of the body's first byte. */
  start: number;
  /** Of the whole resource. */
  size: number | undefined;
  validator: Validator | undefined;
}

function validatorOf({ headers }: IncomingMessage): Validator | undefined {
  const { etag, date = "", "last-modified": modified = "" } = headers;
  if (etag) return etag.startsWith("W/") || etag === '""' ? undefined : ["etag", etag];
  const isSettled = Date.parse(date) - Date.parse(modified) >= SETTLED_MS;
  return isSettled ? ["last-modified", modified] : undefined;
}

/** Undefined if the server refuses the range, or does not say which bytes it is sending. */
export async function requestRange(
  resource: Resource,
  range: string | undefined,
  signal: AbortSignal,
): Promise<Answer | undefined> {
  const body = await resource.get(range, signal);
  if (!body) return undefined;
  const { "content-length": length, "content-range": part } = body.headers;
  const validator = validatorOf(body);
  // Some servers send a range with the status 200.
  if (body.statusCode === 200 && part === undefined) {
    const size = length === undefined ? undefined : Number(length);
    return { body, isRange: false, start: 0, size, validator };
  }
  const [, start, size] = /^bytes (\d{1,15})-\d+\/(\d{1,15})$/i.exec(part ?? "")?.map(Number) ?? [];
  if (start < size) return { body, isRange: true, start, size, validator };
  body.destroy();
  return undefined;
}

/** We compare answers, and send no conditions, since servers ignore those or refuse right ones. */
export function isSameVersion({ validator, size }: Answer, later: Answer): boolean {
  if (!validator || later.body.headers[validator[0]] !== validator[1]) return false;
  return size === undefined || later.size === undefined || later.size === size;
}
