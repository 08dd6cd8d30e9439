import { MAX_PARTS, MIN_PART_SIZE } from "./upload.js";

/** Larger parts would be fewer, but the server copies each at the speed of one connection. */
const USUAL_PART_SIZE = 128 << 20;

/** Which of the old bytes fill up the first part behind the new head, and which the server copies. */
export interface CopyPlan {
  fillLength: number;
  ranges: [start: number, end: number][];
}

/**
 * With `equalParts`, all parts but the last are of one size, as some servers demand. That makes the
 * first part larger for an object of more than 48 GiB.
 */
export function planCopy(
  size: number,
  headLength: number,
  replacedLength: number,
  equalParts: boolean,
): CopyPlan {
  const kept = size - replacedLength;
  const smallestEqual = Math.ceil((headLength + kept) / MAX_PARTS);
  const firstLength = Math.max(MIN_PART_SIZE, headLength, equalParts ? smallestEqual : 0);
  const fillLength = Math.min(kept, firstLength - headLength);
  const copied = kept - fillLength;
  const wanted = Math.min(USUAL_PART_SIZE, Math.ceil(copied / 2));
  const partSize = equalParts
    ? firstLength
    : Math.max(MIN_PART_SIZE, wanted, Math.ceil(copied / (MAX_PARTS - 1)));
  const ranges: CopyPlan["ranges"] = [];
  for (let start = size - copied; start < size; start += partSize)
    ranges.push([start, Math.min(size, start + partSize)]);
  return { fillLength, ranges };
}
