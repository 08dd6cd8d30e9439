import type { Builder } from "../archive/builder.js";
import { type FileId, sameFile } from "../disk/paths.js";
import { EstreamError } from "../errors.js";
import { textToBytes } from "../text/bytes.js";
import { quote } from "../text/escape.js";
import { encodeMetadata, type Metadata } from "../tree/metadata.js";
import type { OpenItem } from "../tree/read/open-item.js";
import { ReadAhead } from "../tree/read/read-ahead.js";
import type { Item } from "../tree/read/walk.js";
import type { Job } from "./job.js";
import type { KeyRules } from "./key-rules.js";

export interface PackSettings {
  rules: KeyRules;
  labels: Metadata["labels"];
  checksumType: number;
  compress: boolean;
  hideNames: boolean;
  dereference: boolean;
  /** The output's files, and what to call them. */
  own: { ids: FileId[]; path: string | undefined };
}

/** Writes a pack's items, one stream each. */
export class Packer {
  written = 0;
  private metOutput = false;
  private usedKey = false;

  constructor(
    private readonly builder: Builder,
    private readonly settings: PackSettings,
    private readonly job: Job,
  ) {}

  async run(items: Item[]): Promise<void> {
    const { job, builder } = this;
    const { dereference, compress, own, rules } = this.settings;
    const avoid = own.ids.map(({ dev, ino }) => ({ dev, ino }));
    const showsErrors = job.host !== undefined;
    const reader = new ReadAhead(items, { dereference, compress, avoid, showsErrors }, job);
    try {
      for (let index = 0; index < items.length; index++) {
        const turn = job.pace.pause();
        if (turn) await turn;
        let opened: OpenItem;
        try {
          opened = await reader.open(index);
        } catch (error) {
          if (!(error instanceof EstreamError) || error.code !== "io") throw error;
          job.tolerate(error);
          continue;
        }
        await this.put(items[index], opened).finally(() => opened.handle?.close());
      }
    } finally {
      reader.close();
    }
    // Even with every stream in the clear, a key lets its holder check the seal.
    if (!this.usedKey && rules.defaultKey) builder.useKey(rules.defaultKey);
  }

  private async put(item: Item, opened: OpenItem): Promise<void> {
    const { job, builder, settings } = this;
    const { own, hideNames, checksumType } = settings;
    const { metadata, content, stats } = opened;
    if (stats && own.ids.some((id) => sameFile(id, stats))) {
      if (!this.metOutput) job.warn(`left out ${quote(own.path ?? item.path)}: it is the output`);
      this.metOutput = true;
      return;
    }
    job.working(item.name);
    const key = settings.rules.keyFor(item.name);
    if (key) builder.useKey(key);
    const encrypt = key !== undefined;
    this.usedKey ||= encrypt;
    const hideName = hideNames && encrypt;
    // Every stream has the same labels, so one in the clear would give them all away.
    const extra = encodeMetadata(metadata, hideNames && !hideName ? undefined : settings.labels);
    // Whether a stream is compressed shows, so that must not tell a hidden one's type.
    const compressible = metadata.type === "file" || hideName;
    const compress = opened.compressed ? "already" : settings.compress && compressible;
    const name = textToBytes(item.name);
    const before = job.pace.bytes;
    await builder.addStream({ name, extra, checksumType, encrypt, hideName, compress }, content);
    this.written++;
    if (job.pace.bytes > before) return;
    if (item.type === "command") job.warn(`the command for ${quote(item.name)} printed nothing`);
    if (opened.isPipe) {
      job.warn(
        `the pipe for ${quote(item.name)} gave no bytes; if its program failed, --command NAME=CMD would have noticed`,
      );
    }
  }
}
