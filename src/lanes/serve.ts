// The loop that a lane runs.
import { parentPort, threadId, workerData } from "node:worker_threads";
import { Board, DONE, type Note, RETURNED, type Work } from "./board.js";
import { lanes } from "./threads.js";

const IDLE_MS = 2000;

function run(
  board: Board,
  slot: number,
  slabs: SharedArrayBuffer,
  works: Work<never, unknown>[],
): boolean {
  try {
    const [name, request, buffers, input, output] = board.readNote(slot) as Note;
    for (const field of buffers) request[field] = Buffer.from(request[field] as Uint8Array);
    const work = works.find((known) => known.name === name)!;
    const result = work.run(
      request as never,
      Buffer.from(slabs, ...input),
      Buffer.from(slabs, ...output),
    );
    return board.writeNote(slot, result);
  } catch {
    return false;
  }
}

/** Runs tasks until none has come for a while. */
export function serve(works: Work<never, unknown>[]): void {
  const [memory, slabs] = workerData as SharedArrayBuffer[];
  const board = new Board(memory);
  lanes.onLane = true;
  parentPort?.postMessage("ready");
  for (;;) {
    const { bell } = board;
    const slot = board.find("oldest");
    if (slot < 0 && !board.awaitBell(bell, IDLE_MS)) return;
    if (slot >= 0 && board.claim(slot, threadId)) {
      board.setState(slot, run(board, slot, slabs, works) ? DONE : RETURNED);
    }
  }
}
