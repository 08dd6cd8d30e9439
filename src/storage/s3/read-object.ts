import type { IncomingMessage } from "node:http";
import { EstreamError } from "../../errors.js";
import { quote } from "../../text/escape.js";
import type { Resource } from "../http/answer.js";
import { locationName, s3Address } from "../location.js";
import { send } from "./client.js";
import { refusalIn } from "./errors.js";

export function objectResource(url: URL): Resource {
  const address = s3Address(url);
  const action = `cannot read ${quote(locationName(url))}`;
  if (address.Key === "" || address.Key.endsWith("/")) {
    throw new EstreamError("io", `${action}: it names a bucket or a prefix, not an object`);
  }
  return {
    action,
    retries: true,
    async get(Range, signal) {
      try {
        const { Body } = await send("GetObject", { ...address, Range }, { action, signal });
        // With no checksum to validate, the SDK hands over Node's response as it is.
        return Body as unknown as IncomingMessage;
      } catch (error) {
        if (Range && [416, 501].includes(refusalIn(error)?.status ?? 0)) return undefined;
        throw error;
      }
    },
  };
}
