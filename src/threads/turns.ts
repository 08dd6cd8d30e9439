// Lets threads work on numbered pieces at once, and pass through some stages in order, one at a time.

const CLAIMED = 0;
const CLOSED = -1;
/** A turn often comes sooner than a sleeping thread could be woken. */
const SPINS = 20_000;
const WAIT_MS = 4;

export class Turns {
  /** The count of pieces claimed, and then for each stage the piece whose turn it is. */
  private readonly cells: Int32Array;

  /** `memory` starts as zeros. It needs to be shared only if a second thread uses it. */
  constructor(memory: Buffer, stages: number) {
    this.cells = new Int32Array(memory.buffer, memory.byteOffset, 1 + stages);
  }

  /** The next piece. Whoever claims one must pass or close each stage, or the others wait forever. */
  claim(): number {
    return this.passed(0) === CLOSED ? Infinity : Atomics.add(this.cells, CLAIMED, 1);
  }

  /** How many pieces have passed a stage. Negative once it is closed. */
  passed(stage: number): number {
    return Atomics.load(this.cells, 1 + stage);
  }

  /** Returns false if the stage is closed. Yields now and then, for the main thread's event loop. */
  *awaitTurn(stage: number, piece: number): Generator<void, boolean, void> {
    for (let spins = 0; ; spins++) {
      const current = this.passed(stage);
      if (current === piece || current === CLOSED) return current === piece;
      if (spins > SPINS && Atomics.wait(this.cells, 1 + stage, current, WAIT_MS) === "timed-out")
        yield;
    }
  }

  /** A stage that was closed meanwhile stays closed. */
  pass(stage: number, piece: number): void {
    Atomics.compareExchange(this.cells, 1 + stage, piece, piece + 1);
    Atomics.notify(this.cells, 1 + stage);
  }

  close(stage: number): void {
    Atomics.store(this.cells, 1 + stage, CLOSED);
    Atomics.notify(this.cells, 1 + stage);
  }
}
