import { sha256 } from "./data.js";
import { serve } from "./relay.js";

/**
 * Serves `files`, a Map from paths to bytes, with ranges and ETags, and takes a PUT. To an S3 client,
 * "/b/k" is the key k in the bucket b.
 * `suffixes` may be "refused" or "ignored", and `maxRange` shortens each range.
 */
export function fileServer(t, files, { tls, suffixes, maxRange = Infinity } = {}) {
  const etags = new WeakMap();
  const answer = async (request, response) => {
    const { method, url, headers } = request;
    const path = decodeURIComponent(url.replace(/^http:\/\/[^/]+|\?.*/g, ""));
    if (method === "PUT") {
      files.set(path, Buffer.concat(await request.toArray()));
      return response.writeHead(200, { etag: `"${sha256(files.get(path))}"` }).end();
    }
    const bytes = files.get(path);
    if (!bytes) return response.writeHead(404).end("<Error><Code>NoSuchKey</Code></Error>");
    if (!etags.has(bytes)) etags.set(bytes, `"${sha256(bytes)}"`);
    const { length } = bytes;
    const common = { etag: etags.get(bytes), "accept-ranges": "bytes" };
    const [, from, to] = /^bytes=(\d*)-(\d*)$/.exec(headers.range) ?? [];
    if (from === undefined || (from === "" && suffixes === "ignored"))
      return response.writeHead(200, { ...common, "content-length": length }).end(bytes);
    const start = from === "" ? Math.max(0, length - to) : Number(from);
    if (start >= length || (from === "" && suffixes === "refused"))
      return response.writeHead(416).end("<Error><Code>InvalidRange</Code></Error>");
    const end = Math.min(from && to ? Number(to) + 1 : length, length, start + maxRange);
    const part = {
      "content-length": end - start,
      "content-range": `bytes ${start}-${end - 1}/${length}`,
    };
    return response.writeHead(206, { ...common, ...part }).end(bytes.subarray(start, end));
  };
  return serve(t, answer, tls);
}
