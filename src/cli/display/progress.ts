import fs from "node:fs";
import type { Ora } from "ora";
import { attempt } from "../../errors.js";
import { clock } from "../../io/job-control.js";
import type { Progress } from "../../jobs/job.js";
import { lazy } from "../../runtime.js";
import { isPipe } from "../../store/file/input.js";
import { stdoutBytes } from "../../store/file/pipes.js";
import { escapeName } from "../../text/messages.js";
import { formatDuration, formatSize } from "./listing.js";

/** A command that ends sooner shows nothing, and never loads ora. */
const FRAME_MS = 250;
const LOG_MS = 10_000;
/** A job that moves for this many frames has usually begun to write. */
const FLOWING_FRAMES = 4;
/** More than a pipe holds, together with what its reader may peek at before it asks. */
const PIPE_ROOM = 2 << 20;
const ERASE_LINE = "\r\x1b[K";

/** Reopens stderr as non-blocking, so that a stopped or unread terminal cannot stall the job. */
const openUnblocked = lazy((): number | undefined => {
  const { O_WRONLY, O_NONBLOCK, O_NOCTTY } = fs.constants;
  if (process.platform !== "linux") return undefined;
  return attempt(() => fs.openSync("/proc/self/fd/2", O_WRONLY | O_NONBLOCK | O_NOCTTY));
});

export function show(text: string): void {
  const fd = openUnblocked();
  attempt(() => (fd === undefined ? process.stderr.write(text) : fs.writeSync(fd, text)));
}

/** The line on the terminal that shows how far a command has come. Nothing here can fail a job. */
export class ProgressLine {
  private latest: Progress = { bytes: 0, totalBytes: undefined, name: "" };
  private verb = "";
  private startedAt = 0;
  private timer: NodeJS.Timeout | undefined;
  private shown = false;
  private isHeld: (progress: Progress) => boolean = () => false;
  private feedsPipe = false;
  private bytesAtLastFrame = 0;
  private framesWithProgress = 0;
  private spinner: Promise<Ora | undefined> | undefined;

  /** Given `log`, it passes that a plain line now and then, and draws nothing. */
  constructor(
    readonly enabled: boolean,
    private readonly coloured: boolean,
    private readonly log?: (line: string) => void,
  ) {}

  /** The program that reads our output may be asking for a password until it takes the data. */
  get mayBeUnread(): boolean {
    return (
      stdoutBytes.offered > 0 &&
      stdoutBytes.taken <= PIPE_ROOM &&
      isPipe(fs.fstatSync(1, { bigint: true }))
    );
  }

  /** Returns the function to give as `onProgress`, if there is anything to show it on. */
  start(verb: string | undefined): ((progress: Progress) => void) | undefined {
    if (!this.enabled || verb === undefined) return undefined;
    this.verb = verb;
    this.startedAt = clock();
    this.feedsPipe = isPipe(fs.fstatSync(1, { bigint: true }));
    this.resume();
    return (progress) => (this.latest = progress);
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
    this.clear();
  }

  /** Erases the line. The next frame draws it again. */
  clear(): void {
    if (this.shown) show(ERASE_LINE);
    this.shown = false;
  }

  /** Draws nothing while `task` may be using it. */
  async aside<T>(task: () => Promise<T>): Promise<T> {
    const running = this.timer !== undefined;
    this.stop();
    try {
      return await task();
    } finally {
      if (running) this.resume();
    }
  }

  /** Draws nothing for as long as `needed` says, or until the next call. */
  hold(needed: (progress: Progress) => boolean): void {
    this.clear();
    this.isHeld = needed;
  }

  private readerIsBusy(): boolean {
    const moved = this.latest.bytes !== this.bytesAtLastFrame;
    this.bytesAtLastFrame = this.latest.bytes;
    return !moved || this.mayBeUnread || ++this.framesWithProgress < FLOWING_FRAMES;
  }

  private resume(): void {
    const { log } = this;
    this.timer ??= log
      ? setInterval(() => log(this.line(160)), LOG_MS)
      : setInterval(() => void this.draw().catch(() => undefined), FRAME_MS);
    this.timer.unref();
  }

  /** We draw ora's frames ourselves, because ora loops forever on a terminal of zero width. */
  private async draw(): Promise<void> {
    const spinner = await (this.spinner ??= this.loadSpinner().catch(() => undefined));
    if (this.timer === undefined || this.isHeld(this.latest)) return;
    if (this.feedsPipe && this.readerIsBusy()) return;
    const line = this.line((process.stderr.columns || 80) - 4);
    if (spinner) spinner.text = line;
    this.shown = true;
    // With wrapping off, wide characters cannot push the line onto a second one.
    show(`${ERASE_LINE}\x1b[?7l${spinner?.frame() ?? line}\x1b[?7h`);
  }

  private async loadSpinner(): Promise<Ora | undefined> {
    const [major, minor] = process.versions.node.split(".").map(Number);
    // Before these releases, importing JSON as ora does prints a warning, or fails.
    if ((major === 20 && minor < 19) || major === 21 || (major === 22 && minor < 12))
      return undefined;
    const { default: ora } = await import("ora");
    return ora({ isEnabled: false, discardStdin: false, color: this.coloured && "cyan" });
  }

  private line(width: number): string {
    const { bytes, totalBytes: total } = this.latest;
    const rate = bytes / ((clock() - this.startedAt) / 1000);
    const parts = [`${this.verb} ${formatSize(bytes)}`, `${formatSize(rate)}/s`];
    if (total && bytes > 0 && bytes <= total) {
      parts.push(
        `${Math.floor((100 * bytes) / total)}%`,
        `${formatDuration((total - bytes) / rate)} left`,
      );
    }
    const figures = parts.join("  ");
    const room = width - figures.length - 2;
    const name = [...escapeName(this.latest.name)];
    if (room < 8) return figures;
    return `${figures}  ${name.length > room ? `…${name.slice(1 - room).join("")}` : name.join("")}`;
  }
}
