// The loop that a lane runs.
import { parentPort, receiveMessageOnPort, threadId, workerData } from "node:worker_threads";
import { Board, DONE, KNOWN_SLABS, RETURNED, type Span, type Work } from "./board.js";
import { lanes } from "./threads.js";

const IDLE_MS = 2000;

const slabs = new Map<number, SharedArrayBuffer>();

function receiveSlabs(): void {
  for (let sent; (sent = receiveMessageOnPort(parentPort!));) {
    const [number, memory] = sent.message as [number, SharedArrayBuffer];
    slabs.set(number, memory);
    if (slabs.size > KNOWN_SLABS) slabs.delete(slabs.keys().next().value!);
  }
}

function viewAt([number, offset, length]: Span): Buffer {
  return Buffer.from(slabs.get(number)!, offset, length);
}

function withBuffers(request: Record<string, { type?: string; data?: number[] } | null>): never {
  for (const [name, value] of Object.entries(request)) {
    if (value?.type === "Buffer") Object.assign(request, { [name]: Buffer.from(value.data!) });
  }
  return request as never;
}

function run(board: Board, slot: number, works: Work<never, unknown>[]): boolean {
  try {
    const [name, request, input, output] = board.readNote(slot) as [string, never, Span, Span];
    receiveSlabs();
    const work = works.find((known) => known.name === name)!;
    return board.writeNote(slot, work.run(withBuffers(request), viewAt(input), viewAt(output)));
  } catch {
    return false;
  }
}

/** Runs tasks until none has come for a while. */
export function serve(works: Work<never, unknown>[]): void {
  const board = new Board(workerData as SharedArrayBuffer);
  lanes.onLane = true;
  parentPort?.postMessage("ready");
  for (;;) {
    const { bell } = board;
    const slot = board.find("oldest");
    if (slot < 0 && !board.awaitBell(bell, IDLE_MS)) return;
    if (slot >= 0 && board.claim(slot, threadId)) {
      board.setState(slot, run(board, slot, works) ? DONE : RETURNED);
    }
  }
}
