import type { Ora } from "ora";
import type { Meter } from "../../disk/file-source.js";
import { escapeName } from "../../text/escape.js";
import { formatDuration, formatSize } from "./units.js";

/** A command that ends sooner shows nothing, and never loads ora. */
const DELAY_MS = 250;

/** The line on the terminal that shows how far a command has come. */
export class Progress implements Meter {
  bytes = 0;
  total: number | undefined;
  name = "";
  private verb = "";
  private startedAt = 0;
  private timer: NodeJS.Timeout | undefined;
  private spinner: Ora | undefined;

  constructor(
    readonly enabled: boolean,
    private readonly coloured: boolean,
  ) {}

  start(verb: string, total?: number): void {
    this.stop();
    if (!this.enabled) return;
    this.verb = verb;
    this.total = total;
    this.bytes = 0;
    this.startedAt = performance.now();
    this.resume();
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
    this.spinner?.stop();
  }

  /** Erases the line, which comes back by itself. */
  clear(): void {
    if (this.spinner?.isSpinning) this.spinner.clear();
  }

  /** Keeps off the terminal while `task` may be using it. */
  async aside<T>(task: () => Promise<T>): Promise<T> {
    const running = this.timer !== undefined;
    this.stop();
    try {
      return await task();
    } finally {
      if (running) this.resume();
    }
  }

  private resume(): void {
    this.timer = setInterval(() => void this.draw(), DELAY_MS).unref();
  }

  private async draw(): Promise<void> {
    const { default: ora } = await import("ora");
    if (this.timer === undefined) return;
    // Stdin may carry data, and a hidden cursor would outlast a kill.
    const color = this.coloured && "cyan";
    this.spinner ??= ora({ isEnabled: true, discardStdin: false, hideCursor: false, color });
    this.spinner.text = this.line((process.stderr.columns || 80) - 4);
    if (!this.spinner.isSpinning) this.spinner.start();
  }

  private line(width: number): string {
    const { bytes, total } = this;
    const rate = bytes / ((performance.now() - this.startedAt) / 1000);
    const parts = [`${this.verb} ${formatSize(bytes)}`, `${formatSize(rate)}/s`];
    if (total && bytes > 0 && bytes <= total) {
      parts.push(
        `${Math.floor((100 * bytes) / total)}%`,
        `${formatDuration((total - bytes) / rate)} left`,
      );
    }
    const figures = parts.join("  ");
    const room = width - figures.length - 2;
    const name = [...escapeName(this.name)];
    if (room < 8) return figures;
    return `${figures}  ${name.length > room ? `…${name.slice(1 - room).join("")}` : name.join("")}`;
  }
}
