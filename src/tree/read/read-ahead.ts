import type { JobContext } from "../../disk/job-context.js";
import { BytesSource } from "../../io/source.js";
import { GROUP_FILES, HelperThread, MANY_FILES } from "../helper-thread.js";
import { type OpenItem, openItem, type OpenSettings } from "./open-item.js";
import type { ReadFile, ReadSettings } from "./read-group.js";
import type { Item } from "./walk.js";

interface Group {
  first: number;
  memory: Buffer;
  reading: Promise<void>;
  files?: (ReadFile | undefined)[];
}

/** Opens the items of a pack in order, with the small files read ahead on the helper thread. */
export class ReadAhead {
  private readonly thread: HelperThread | undefined;
  private readonly groups: Group[] = [];
  private requested = 0;

  constructor(
    private readonly items: Item[],
    private readonly settings: ReadSettings & OpenSettings,
    private readonly job: JobContext,
  ) {
    if (items.length >= MANY_FILES) this.thread = new HelperThread();
  }

  /** The content is valid until the next call. */
  open(index: number): OpenItem | Promise<OpenItem> {
    this.advanceTo(index);
    const group = this.groups.at(0);
    if (group && group.first <= index) {
      if (!group.files) {
        // The thread is behind, so keep a later group for this one.
        this.requested += GROUP_FILES;
        return group.reading.then(() => this.open(index));
      }
      const file = group.files[index - group.first];
      if (file) {
        this.job.pace.bytes += file.size;
        const content = new BytesSource(group.memory.subarray(file.start, file.end));
        return { metadata: file, content, compressed: this.settings.compress };
      }
    }
    return openItem(this.items[index], this.settings, this.job);
  }

  close(): void {
    this.thread?.stop();
  }

  private advanceTo(index: number): void {
    const { thread, groups, items } = this;
    if (!thread) return;
    if (groups.length > 0 && groups[0].first + GROUP_FILES <= index) {
      thread.returnMemory(groups.shift()!.memory);
    }
    // A head start for the thread, so that this one does not have to wait for it at once.
    if (groups.length === 0) this.requested = Math.max(this.requested, index + GROUP_FILES);
    while (this.requested < items.length) {
      const memory = thread.takeMemory();
      if (!memory) return;
      const first = this.requested;
      this.requested += GROUP_FILES;
      const paths = items
        .slice(first, this.requested)
        .map(({ type, path }) => (type === "file" ? path : undefined));
      const reply = thread.run("readGroup", { ...this.settings, paths, memory });
      const group: Group = {
        first,
        memory,
        reading: reply.then((files) => void (group.files = files ?? [])),
      };
      groups.push(group);
    }
  }
}
