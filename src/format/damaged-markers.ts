// A marker at the start of a stream's extra says that the stream is a solid group, or that its name is
// hidden. No checksum covers the marker. If it is damaged and there is no seal to show that, the stream
// would pass for another writer's plain file, named "1" or "estream-group". This file notices such damage.
import { EstreamError } from "../errors.js";
import { lazy } from "../runtime.js";
import { EMPTY } from "../text/bytes.js";
import type { StreamStart } from "./blocks.js";
import { HIDDEN_NAME } from "./data-key.js";
import { encodeFields } from "./fields.js";
import { GROUP_NAME } from "./group-table.js";
import { encodeGroupExtra, isGroupExtra } from "./metadata.js";

const hiddenMarker = lazy(() => encodeFields(HIDDEN_NAME.fields.slice(0, 1)));
/** A group's extra without its first byte, which counts the map's keys, and without the table's length. */
const groupMarker = lazy(() => encodeGroupExtra(EMPTY, undefined).subarray(1, -2));

/** Returns whether `bytes` hold `marker` at `at`, with at most two bytes changed. */
function resembles(bytes: Buffer, marker: Buffer, at = 0): boolean {
  let differences = 0;
  for (let index = 0; index < marker.length; index++) {
    if (bytes[at + index] !== marker[index] && ++differences > 2) return false;
  }
  return true;
}

function seemsHidden({ extra, nonce, strayNonce }: StreamStart): boolean {
  return Boolean(nonce ?? strayNonce) && resembles(extra, hiddenMarker());
}

function seemsGroup({ extra }: StreamStart): boolean {
  return resembles(extra, groupMarker(), 1);
}

/** Throws if a stream's start block nearly, but not exactly, marks a hidden name or a solid group. */
export function checkMarkers(start: StreamStart): void {
  if (seemsHidden(start) && !(start.nonce && HIDDEN_NAME.marks(start.extra)))
    throw new EstreamError(
      "malformed",
      "the start block of a stream with a hidden name is damaged",
    );
  if (seemsGroup(start) && !isGroupExtra(start.extra) && start.name.equals(GROUP_NAME))
    throw new EstreamError("malformed", "the start block of a solid group is damaged");
}

/** Returns whether the name in a start block, which may be damaged, is a placeholder and not a file's name. */
export function hasPlaceholderName(start: StreamStart): boolean {
  return seemsHidden(start) || isGroupExtra(start.extra) || start.name.equals(GROUP_NAME);
}
