// A quick run takes an eighth of each sweep, and the same one each time. CI runs them whole.
import { noise } from "./data.js";
import { QUICK } from "./limits.js";

const SHARE = QUICK ? 8 : 1;

/** How many of a property's `count` runs to make. */
export const runs = (count) => Math.ceil(count / SHARE);

/** One item from each eight in a row, so that no stretch is passed over. */
export function sampled(items, seed = 0) {
  const dice = noise(4 * runs(items.length), seed);
  return Array.from({ length: runs(items.length) }, (_, number) => {
    const stretch = items.slice(number * SHARE, (number + 1) * SHARE);
    return stretch[dice.readUInt32LE(4 * number) % stretch.length];
  });
}

/** A sample of the numbers from `start` up to `end`. */
export function sampledRange(start, end) {
  const numbers = Array.from({ length: end - start }, (_, index) => start + index);
  return sampled(numbers, start);
}
