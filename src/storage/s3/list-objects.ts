import { EstreamError } from "../../errors.js";
import { quote } from "../../text/escape.js";
import { locationName, s3Address, s3Url } from "../location.js";
import { send } from "./client.js";

/** The objects below a prefix whose keys end in `suffix`. */
export async function listObjects(
  prefix: URL,
  suffix: string,
): Promise<{ url: URL; size: number | undefined }[]> {
  const { Bucket, Key: Prefix } = s3Address(prefix);
  const action = `cannot list ${quote(locationName(prefix))}`;
  const objects = [];
  for (let ContinuationToken: string | undefined; ;) {
    // XML cannot carry every character that a key can hold.
    const request = { Bucket, Prefix, ContinuationToken, EncodingType: "url" as const };
    const page = await send("ListObjectsV2", request, { action });
    for (const { Key: listed = "", Size: size } of page.Contents ?? []) {
      if (!listed.endsWith(suffix)) continue;
      const Key = page.EncodingType ? decodeURIComponent(listed.replaceAll("+", " ")) : listed;
      if (!Key.startsWith(Prefix))
        throw new EstreamError("io", `${action}: the server listed ${quote(Key)}`);
      objects.push({ url: s3Url({ Bucket, Key }), size });
    }
    if (!page.IsTruncated) return objects;
    const next = page.NextContinuationToken;
    if (!next || next === ContinuationToken)
      throw new EstreamError("io", `${action}: the server does not give the rest of the list`);
    ContinuationToken = next;
  }
}
