// Follows S3's temporary redirects, which AWS may give for a day after a bucket was made. A signature
// covers the host and the path, so the request has to be moved before it is signed.
import { EstreamError } from "../../errors.js";
import { isHttp } from "../location.js";

/** The fields of the SDK's request that say where it goes. */
export interface Destination {
  protocol: string;
  hostname: string;
  port?: number;
  path: string;
}

/**
 * Returns whether `status` is a redirect that asks for the same method and body at another address.
 */
export function isRedirectStatus(status: number | undefined): boolean {
  return status === 307 || status === 308;
}

/** A path in a form that can be compared, however a server has percent-encoded it. */
function comparable(path: string): string {
  const { pathname } = new URL(`http://host${path}`);
  return pathname.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
}

/**
 * Works out where a request for `bucket` goes next, given the Location header of its answer. The
 * redirect may choose the server but not the object, or a server could have us sign a write to any key.
 */
export function redirected(
  from: Destination,
  location: string,
  bucket: string,
  action: string,
): Destination {
  const refusal = (where: string): EstreamError =>
    new EstreamError("io", `${action}: the server redirects ${where}`, {
      hint: "check AWS_ENDPOINT_URL",
    });
  const base = `${from.protocol}//${from.hostname}:${from.port ?? ""}${from.path}`;
  const url = URL.canParse(location, base) && new URL(location, base);
  if (!isHttp(url)) throw refusal("to something that is not an http(s) URL");
  if (from.protocol === "https:" && url.protocol === "http:")
    throw refusal("from https to http, which is not safe to follow");

  // The bucket's name may move from the path to the host name, or back.
  const paths = [from.path];
  if (from.hostname.startsWith(`${bucket}.`)) paths.push(`/${bucket}${from.path}`);
  if (url.hostname.startsWith(`${bucket}.`) && from.path.startsWith(`/${bucket}/`))
    paths.push(from.path.slice(bucket.length + 1));
  const path = paths.find((one) => comparable(one) === comparable(url.pathname));
  if (path === undefined) throw refusal("to another bucket or key");
  const { protocol, hostname, port } = url;
  return { protocol, hostname, port: port ? Number(port) : undefined, path };
}

/** Points a request that is not signed yet at `destination`. */
export function moveRequest(
  request: Destination & { headers: Record<string, string> },
  destination: Destination,
): void {
  const { hostname, port } = Object.assign(request, destination);
  request.headers.host = port ? `${hostname}:${port}` : hostname;
}
