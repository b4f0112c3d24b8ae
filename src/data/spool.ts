import { readSync } from "node:fs";
import { FileWriter } from "./file-writer.js";
import type { Sample } from "./sample.js";

/** A list of numbers that costs 8 bytes for each, outside the JavaScript heap. */
export class NumberList {
  private items = new Float64Array(16);
  length = 0;

  push(value: number): void {
    if (this.length === this.items.length) {
      const grown = new Float64Array(Math.ceil(this.length * 1.5));
      grown.set(this.items);
      this.items = grown;
    }
    this.items[this.length++] = value;
  }

  get values(): Float64Array {
    return this.items.subarray(0, this.length);
  }
}

/** Keeps samples on disk, so that shuffling a source of any size needs only their positions in memory. */
export class Spool {
  private readonly writer: FileWriter;
  private buffer = Buffer.allocUnsafe(1024);

  constructor(file: string) {
    this.writer = new FileWriter(file);
  }

  /** Gives its position. */
  add(sample: Sample): number {
    const position = this.writer.size;
    this.writer.write(Buffer.from(`${JSON.stringify(sample)}\n`));
    return position;
  }

  get(position: number): Sample {
    this.writer.flush();
    for (;;) {
      const count = readSync(this.writer.fd, this.buffer, 0, this.buffer.length, position);
      const end = this.buffer.subarray(0, count).indexOf(10);
      if (end >= 0 || count < this.buffer.length) return JSON.parse(this.buffer.toString("utf8", 0, end));
      this.buffer = Buffer.allocUnsafe(2 * this.buffer.length);
    }
  }

  close(): void {
    this.writer.close();
  }
}
