// Draws the progress line on stderr.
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

/**
 * The time between redraws. A command that ends before the first redraw shows no progress, and
 * never loads the spinner package, ora.
 */
const FRAME_MS = 250;
const LOG_MS = 10_000;
/**
 * When stdout is a pipe, we draw only after the job has made progress in this many frames. By then
 * it has usually begun to write, so we can tell whether the pipe is being read.
 */
const FLOWING_FRAMES = 4;
/**
 * Once stdout has accepted more than this many bytes, the next program must really be reading. The
 * amount exceeds the pipe's buffer plus what that program may read before it prompts for a
 * password.
 */
const PIPE_ROOM = 2 << 20;
const ERASE_LINE = "\r\x1b[K";

/** Reopens stderr as non-blocking, so that a stopped or unread terminal cannot stall the job. */
const openUnblocked = lazy((): number | undefined => {
  const { O_WRONLY, O_NONBLOCK, O_NOCTTY } = fs.constants;
  if (process.platform !== "linux") return undefined;
  return attempt(() => fs.openSync("/proc/self/fd/2", O_WRONLY | O_NONBLOCK | O_NOCTTY));
});

/**
 * Writes text to stderr and ignores any error. On Linux, text that the terminal cannot take at once
 * is dropped.
 */
export function show(text: string): void {
  const fd = openUnblocked();
  attempt(() => (fd === undefined ? process.stderr.write(text) : fs.writeSync(fd, text)));
}

/**
 * The line on the terminal that shows a command's progress. A failure to draw it never makes the
 * job fail.
 */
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

  /**
   * If `log` is given, nothing is drawn. Instead, `log` is called with a plain line of progress
   * every ten seconds.
   */
  constructor(
    readonly enabled: boolean,
    private readonly coloured: boolean,
    private readonly log?: (line: string) => void,
  ) {}

  /**
   * True if stdout is a pipe whose reader may not have started to read our output. That program may
   * be prompting for a password on the terminal, and we must not draw over its prompt.
   */
  get mayBeUnread(): boolean {
    return (
      stdoutBytes.offered > 0 &&
      stdoutBytes.taken <= PIPE_ROOM &&
      isPipe(fs.fstatSync(1, { bigint: true }))
    );
  }

  /**
   * Starts showing progress, labelled with `verb`, and returns the job's `onProgress` callback.
   * Returns undefined if progress is disabled or there is no verb.
   */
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

  /**
   * Hides the progress line while `task` runs, because the task may use the terminal, for example
   * to prompt. Returns the task's result.
   */
  async aside<T>(task: () => Promise<T>): Promise<T> {
    const running = this.timer !== undefined;
    this.stop();
    try {
      return await task();
    } finally {
      if (running) this.resume();
    }
  }

  /** Hides the progress line while `needed` returns true. A later call replaces the condition. */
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

  /**
   * Draws one frame. We take only the spinner's text from ora and write it ourselves, because ora's
   * own drawing loops forever on a terminal of zero width.
   */
  private async draw(): Promise<void> {
    const spinner = await (this.spinner ??= this.loadSpinner().catch(() => undefined));
    if (this.timer === undefined || this.isHeld(this.latest)) return;
    if (this.feedsPipe && this.readerIsBusy()) return;
    const line = this.line((process.stderr.columns || 80) - 4);
    if (spinner) spinner.text = line;
    this.shown = true;
    // We turn off the terminal's line wrapping while we write, so that wide characters cannot spill
    // onto a second line.
    show(`${ERASE_LINE}\x1b[?7l${spinner?.frame() ?? line}\x1b[?7h`);
  }

  private async loadSpinner(): Promise<Ora | undefined> {
    const [major, minor] = process.versions.node.split(".").map(Number);
    // ora imports a JSON file. On these older versions of Node, that prints a warning or fails, so
    // we go without a spinner.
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
