// Writes an archive with --solid. A task reads and compresses each group of small files, and the
// builder then encrypts it. Streams are numbered 0, 1, 2 and so on as they are written, because anyone
// can see a stream's number, and it must not reveal how many files came before.
import type { DataKey } from "../../archive/stored-key.js";
import type { Codec } from "../../codec/compress.js";
import { EstreamError } from "../../errors.js";
import { encodeTable } from "../../format/group-table.js";
import { GROUP_BUFFER_SIZE, GROUP_SIZE, release, takeBufferFor } from "../../io/buffer-pool.js";
import { sourceOf } from "../../io/source.js";
import { Task } from "../../threads/task.js";
import type { OpenItem } from "../../tree/read/open-item.js";
import { namesOf, type PackedGroup, packGroupWork } from "../../tree/read/pack-group.js";
import { areLinksTo } from "../../tree/read/steady-file.js";
import { planGroup } from "../../tree/read/stream-plan.js";
import type { Item } from "../../tree/read/walk.js";
import type { ItemWriter, Packer, Step } from "./packer.js";
import { SolidPlan } from "./solid-plan.js";

export class SolidWriter implements ItemWriter {
  private readonly plan: SolidPlan;

  constructor(private readonly packer: Packer) {
    const { items, rules, settings, outputInodes, job } = packer;
    this.plan = new SolidPlan(items, { rules, ...settings, outputInodes }, job.control);
  }

  async nextStep(): Promise<Step | undefined> {
    const planned = await this.plan.next();
    if (!planned) return undefined;
    const { items, key, isGroup } = planned;
    return isGroup ? this.startGroup(items, key) : { write: () => this.streamLarge(items[0]) };
  }

  private startGroup(items: Item[], key: DataKey | undefined): Step {
    const { dereference, compress, time } = this.packer.settings;
    const buffer = takeBufferFor(GROUP_BUFFER_SIZE);
    const request = { dereference, codec: compress as Codec, time, items };
    const task = Task.of(packGroupWork, request, buffer, buffer);
    const nameCount = items.reduce((sum, { links }) => sum + 1 + (links?.length ?? 0), 0);
    return {
      task: this.packer.offer(task, nameCount),
      write: async () => {
        const { count, skipped } = task.result;
        const isSkipped = new Set(skipped);
        const members = items.slice(0, count).filter((_, at) => !isSkipped.has(at));
        if (members.length > 0) await this.putGroup(members, task, key);
        release(buffer);
        // A skipped file may be changing, so no table can state its size, even for its hard links.
        for (const at of skipped) await this.streamEachName(items[at]);
        return count < items.length ? this.startGroup(items.slice(count), key) : undefined;
      },
    };
  }

  private putGroup(
    members: Item[],
    { output, result }: Task<PackedGroup>,
    key: DataKey | undefined,
  ): Promise<void> {
    const { packer } = this;
    const { bytesRead, contentEnd, tableEnd } = result;
    for (const member of members) packer.count(member);
    packer.useKey(key);
    packer.job.control.bytesRead += bytesRead;
    const table = output.subarray(contentEnd, tableEnd);
    return packer.builder.addStream(
      { ...planGroup(table, key !== undefined, packer.settings), compress: "already" },
      sourceOf(output.subarray(0, contentEnd)),
    );
  }

  /**
   * Streams an item that fits no group. Hard links that have become other files since they were planned
   * follow it, and the names that still share a file stay linked, so that no large file is stored twice.
   */
  private async streamLarge(item: Item): Promise<void> {
    let remaining: Item[] = [{ ...item, links: undefined }, ...(item.links ?? [])];
    while (remaining.length > 0) {
      await this.packer.job.control.checkpoint();
      const [first, ...others] = remaining;
      const written = new Set(await this.streamWithLinks(first, others));
      remaining = others.filter((other) => !written.has(other));
    }
  }

  /** Streams an item together with those `candidates` that are names of the same file, and returns them. */
  private async streamWithLinks(item: Item, candidates: Item[]): Promise<Item[]> {
    const { packer } = this;
    const { settings } = packer;
    const opened = candidates.length > 0 ? await this.tryOpen(item) : undefined;
    const links = opened
      ? candidates.filter((link) => areLinksTo(opened.stats!, [link], settings.dereference))
      : [];
    if (!opened || links.length === 0) {
      opened?.content.close?.();
      await packer.openAndStream(item);
      return [];
    }
    // Only a table can list hard links. A reader checks a table's sizes against the content, unless a
    // lone member states more than GROUP_SIZE. This file may have shrunk since it was planned, and must
    // not fail that check.
    const size = Math.max(opened.metadata.size!, GROUP_SIZE + 1);
    const metadata = { ...opened.metadata, ...settings.time, size };
    const linked = { ...item, links };
    await packer.stream(linked, opened, (encrypt) =>
      planGroup(encodeTable([{ names: namesOf(linked), metadata }]), encrypt, settings),
    );
    return links;
  }

  /** Returns undefined if the file cannot be opened. */
  private async tryOpen(item: Item): Promise<OpenItem | undefined> {
    try {
      return await this.packer.open(item);
    } catch (error) {
      if (error instanceof EstreamError && error.code === "io") return undefined;
      throw error;
    }
  }

  /** Writes an item and each of its hard links as separate streams, or reports why it cannot. */
  private async streamEachName(item: Item): Promise<void> {
    const { links } = item;
    for (const single of links ? [{ ...item, links: undefined }, ...links] : [item]) {
      await this.packer.job.control.checkpoint();
      await this.packer.openAndStream(single);
    }
  }
}
