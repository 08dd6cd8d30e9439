// Notices a connection that sends so little that a new connection would probably do better. Such a
// connection never reaches the timeout, because it is never silent for long.
import { clock } from "../../io/job-control.js";

/** A connection trickles if it brings fewer bytes than this in one period. */
const QUOTA = 256 << 10;
const FIRST_PERIOD_MS = 10_000;

/**
 * Watches the successive connections of one download. The period doubles each time that one is found
 * to trickle, so on a link where every connection is slow, the download soon keeps the one it has.
 */
export class TrickleDetector {
  private period = FIRST_PERIOD_MS;
  private periodStart = 0;
  private received = 0;

  /** Call when a body starts or resumes, so that time spent waiting for our reader does not count. */
  restart(): void {
    this.periodStart = clock();
    this.received = 0;
  }

  /** Counts bytes that have just arrived, and returns whether to replace their connection. */
  isTricklingAfter(bytes: number): boolean {
    const elapsed = clock() - this.periodStart;
    if ((this.received += bytes) >= QUOTA) {
      if (elapsed < FIRST_PERIOD_MS) this.period = FIRST_PERIOD_MS;
      this.restart();
      return false;
    }
    if (elapsed < this.period) return false;
    this.period *= 2;
    return true;
  }
}
