import { BATCH_SIZE } from "./buffer-pool.js";
import { type ClosableSource, END, type Source, WAIT } from "./source.js";

/**
 * Lets two readers have all of a source, which is read once. The one that is ahead waits for the
 * other. Closing one lets the other go on alone, and `stop` makes both fail.
 */
export function tee(
  source: Source,
): [ClosableSource, ClosableSource, stop: (error: unknown) => void] {
  const buffer = Buffer.allocUnsafeSlow(BATCH_SIZE);
  let filled = 0;
  let ended = false;
  let failure: { error: unknown } | undefined;
  /** How much of the buffer each reader has taken. Infinity once it is closed. */
  const taken = [0, 0];
  let wake: (() => void) | undefined;
  let waiting: Promise<void> | undefined;

  const isDrained = (): boolean => taken.every((count) => count >= filled);
  const refill = (): void => {
    filled = 0;
    taken.forEach((count, side) => (taken[side] = count === Infinity ? count : 0));
    try {
      const read = source.read(buffer, 0, buffer.length);
      if (read === END) ended = true;
      else filled = read;
    } catch (error) {
      failure = { error };
    }
  };
  const reader = (side: number): ClosableSource => ({
    read: (target, start, length) => {
      if (!ended && !failure && isDrained()) refill();
      if (failure) throw failure.error;
      if (taken[side] >= filled) return ended ? END : WAIT;
      const end = Math.min(filled, taken[side] + length);
      const copied = buffer.copy(target, start, taken[side], end);
      taken[side] = end;
      wake?.();
      return copied;
    },
    wait: async () => {
      if (taken[side] < filled || ended || failure) return;
      if (!isDrained()) return new Promise((resolve) => (wake = resolve));
      // After a refill there may be more to read at once, and a source is waited for only after WAIT.
      if (filled === 0) await (waiting ??= source.wait().finally(() => (waiting = undefined)));
    },
    close: () => {
      taken[side] = Infinity;
      wake?.();
    },
  });
  const stop = (error: unknown): void => {
    failure ??= { error };
    wake?.();
  };
  return [reader(0), reader(1), stop];
}
