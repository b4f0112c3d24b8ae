import { statSync } from "node:fs";
import { join } from "node:path";
import { labelsOf } from "./catalog.js";
import { type Split, shardFile } from "./manifest.js";
import type { Column, Example, Format, ShardWriter } from "./sample.js";

// HDF5 holds a shard's rows in memory until it closes, which small rows would otherwise let grow without end.
const maxShardSamples = 100_000;

/** Writes one split's examples, starting a new shard whenever one is full. */
export class SplitWriter {
  readonly split: Split;
  private open: { writer: ShardWriter; name: string; samples: number; bytes: number } | undefined;

  constructor(
    name: string,
    private readonly target: { folder: string; format: Format; columns: Column[]; labels: string[]; maxBytes: number },
  ) {
    this.split = { name, samples: 0, bytes: 0, label_counts: target.labels.map(() => 0), shards: [] };
  }

  async add(example: Example): Promise<void> {
    const { folder, format, columns, maxBytes } = this.target;
    const { split } = this;
    const bytes = example.values.reduce<number>(
      (sum, value) => sum + (typeof value === "string" ? value.length : 8),
      example.file?.bytes.length ?? 0,
    );
    if (this.open && (this.open.bytes + bytes > maxBytes || this.open.samples === maxShardSamples)) this.close();
    if (!this.open) {
      const name = `${split.name}-${String(split.shards.length).padStart(5, "0")}.${format.extension}`;
      this.open = { writer: await format.open(join(folder, name), columns), name, samples: 0, bytes: 0 };
    }
    this.open.writer.add(example, split.samples++);
    this.open.samples++;
    this.open.bytes += bytes;
    for (const label of labelsOf(example)) split.label_counts[label] = (split.label_counts[label] ?? 0) + 1;
  }

  close(): void {
    if (!this.open) return;
    const { writer, name, samples } = this.open;
    this.open = undefined;
    writer.close();
    const bytes = statSync(join(this.target.folder, shardFile(name))).size;
    this.split.shards.push({ name, samples, bytes });
    this.split.bytes += bytes;
  }
}
