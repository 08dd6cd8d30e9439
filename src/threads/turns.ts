// Lets several threads work on numbered pieces at once, while some stages of that work, such as
// writing, happen for one piece at a time and in order.

const CLAIMED = 0;
const CLOSED = -1;
/**
 * How often a thread polls before it sleeps. Its turn often comes sooner than a sleeping thread could
 * be woken.
 */
const SPINS = 20_000;
const WAIT_MS = 4;

export class Turns {
  /**
   * Cell 0 counts the claimed pieces. Each further cell belongs to a stage, and holds the piece whose
   * turn it is.
   */
  private readonly cells: Int32Array;

  /** `memory` starts as zeros. It needs to be shared only if a second thread uses it. */
  constructor(memory: Buffer, stages: number) {
    this.cells = new Int32Array(memory.buffer, memory.byteOffset, 1 + stages);
  }

  /**
   * Returns the number of the next piece, or Infinity once the first stage is closed. The caller must
   * then pass or close every stage, or the other threads wait forever.
   */
  claim(): number {
    return this.passed(0) === CLOSED ? Infinity : Atomics.add(this.cells, CLAIMED, 1);
  }

  /** Returns how many pieces have passed a stage, or a negative number once the stage is closed. */
  passed(stage: number): number {
    return Atomics.load(this.cells, 1 + stage);
  }

  /**
   * Waits for a piece's turn at a stage, and returns false if the stage is closed. It yields now and
   * then, so that the main thread's event loop can turn.
   */
  *awaitTurn(stage: number, piece: number): Generator<void, boolean, void> {
    for (let spins = 0; ; spins++) {
      const current = this.passed(stage);
      if (current === piece || current === CLOSED) return current === piece;
      if (spins > SPINS && Atomics.wait(this.cells, 1 + stage, current, WAIT_MS) === "timed-out")
        yield;
    }
  }

  /** Hands a stage on to the next piece. A stage that was closed meanwhile stays closed. */
  pass(stage: number, piece: number): void {
    Atomics.compareExchange(this.cells, 1 + stage, piece, piece + 1);
    Atomics.notify(this.cells, 1 + stage);
  }

  close(stage: number): void {
    Atomics.store(this.cells, 1 + stage, CLOSED);
    Atomics.notify(this.cells, 1 + stage);
  }
}
