// Keeps the machine's speed out of tests. `process.uptime` is the clock by which estream decides that a
// download is slow, that a job should let other code run, and that a retry has taken too long.
import { setImmediate as nextTurn } from "node:timers/promises";

const { uptime } = process;

/**
 * Resolves once this process has no timer, immediate or file request left, so that nothing more will happen
 * until the test acts. This suits work on streams in memory, as it cannot see what a socket may bring.
 */
export async function untilIdle() {
  const isPending = (resource) => /^(Timeout|Immediate|FSReq)/.test(resource);
  do await nextTurn();
  while (process.getActiveResourcesInfo().some(isPending));
}

/** Stops the clock until the test `t` ends. Returns a function that moves it on by some seconds. */
export function stopClock(t) {
  let now = uptime();
  // A mock of node:test would keep a record and a stack trace of each of the many readings.
  process.uptime = () => now;
  t.after(() => (process.uptime = uptime));
  return (seconds) => void (now += seconds);
}

/** Makes a second pass at each reading, until the test `t` ends or the returned function is called. */
export function raceClock(t) {
  let now = uptime();
  process.uptime = () => (now += 1);
  const restore = () => void (process.uptime = uptime);
  t.after(restore);
  return restore;
}
