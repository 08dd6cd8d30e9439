// Opening and closing small files is most of what packing or unpacking a tree costs, and Node's
// asynchronous calls cost more still. So a second thread does it, for groups of files at a time.
// It only ever saves work: whatever it fails at, the main thread does again, and reports.
import { readFileSync } from "node:fs";
import type * as os from "node:os";
import type * as threads from "node:worker_threads";
import { attempt } from "../keys/found.js";
import { lazyRequire, resolveModule } from "../lazy.js";
import type { Jobs } from "./helper-jobs.js";

/** With fewer files, a thread costs more than it saves. */
export const MANY_FILES = 1000;
export const GROUP_FILES = 128;
export const GROUP_BYTES = 2 << 20;
const MAX_GROUPS = 6;

const loadThreads = lazyRequire<typeof threads>("node:worker_threads");
const loadOs = lazyRequire<typeof os>("node:os");

/** V8 aborts the whole process if it cannot reserve a thread's memory, as under `ulimit -v`. */
function addressSpaceIsShort(): boolean {
  const limits = attempt(() => readFileSync("/proc/self/limits", "latin1"));
  return Number(/^Max address space +(\d+)/m.exec(limits ?? "")?.[1]) < 2 ** 34;
}

export class HelperThread {
  /** False until the thread has started, and for good if it cannot or has stopped. */
  ready = false;
  private readonly worker: threads.Worker | undefined;
  private readonly waiting: ((reply: unknown) => void)[] = [];
  private readonly memories: Buffer[] = [];

  constructor() {
    const script = resolveModule("#estream-helper");
    if (script === undefined || loadOs().availableParallelism() < 2 || addressSpaceIsShort())
      return;
    for (let made = 0; made < MAX_GROUPS; made++) {
      this.memories.push(Buffer.from(new SharedArrayBuffer(GROUP_BYTES)));
    }
    try {
      // Its own stdout and stderr, or Node would open ours as streams to forward them.
      const options = { stdout: true, stderr: true, trackUnmanagedFds: false, execArgv: [] };
      this.worker = new (loadThreads().Worker)(script, options);
    } catch {
      return;
    }
    this.worker.on("error", () => undefined);
    this.worker.on("message", (reply) => {
      if (reply === "ready") this.ready = true;
      else this.waiting.shift()?.(reply);
    });
    this.worker.on("exit", () => {
      this.ready = false;
      for (const resolve of this.waiting.splice(0)) resolve(undefined);
    });
  }

  /** Memory for one group's contents. Undefined while all of it is in use. */
  takeMemory(): Buffer | undefined {
    return this.ready ? this.memories.pop() : undefined;
  }

  returnMemory(memory: Buffer): void {
    this.memories.push(memory);
  }

  /** Resolves in order, and to undefined if the thread is gone. */
  run<Name extends keyof Jobs>(
    job: Name,
    request: Parameters<Jobs[Name]>[0],
  ): Promise<Awaited<ReturnType<Jobs[Name]>> | undefined> {
    if (!this.ready) return Promise.resolve(undefined);
    this.worker?.postMessage({ job, request });
    return new Promise((resolve) => this.waiting.push(resolve as (reply: unknown) => void));
  }

  stop(): void {
    this.ready = false;
    this.worker?.removeAllListeners("message");
    void this.worker?.terminate();
  }
}
