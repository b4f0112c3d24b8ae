import { appendFileSync, mkdirSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { readAt } from "../base/disk.js";
import { unlessMissing } from "../base/errors.js";
import type { JobRecord } from "./records.js";

const blockBytes = 256 * 1024;
const newline = 10;

/** A job's logs and outputs on the server. They outlive its cluster. A log's size is how much of it has arrived. */
export class JobFiles {
  readonly dir: string;
  readonly outputs: string;
  /** What it hands on to later tasks, by the paths' numbers. */
  readonly exports: string;

  constructor(home: string, job: Pick<JobRecord, "clusterId" | "number">) {
    this.dir = join(home, "jobs", job.clusterId, String(job.number));
    this.outputs = join(this.dir, "out");
    this.exports = join(this.dir, "exports");
  }

  get hasOutputs(): boolean {
    return (unlessMissing(() => readdirSync(this.outputs)) ?? []).length > 0;
  }

  size(stream: string): number {
    return statSync(this.log(stream), { throwIfNoEntry: false })?.size ?? 0;
  }

  append(stream: string, bytes: Uint8Array): void {
    mkdirSync(this.dir, { recursive: true });
    appendFileSync(this.log(stream), bytes);
  }

  /** At most one block, from `offset` up to `end`. */
  read(stream: string, offset: number, end: number): Buffer {
    return end > offset ? readAt(this.log(stream), offset, Math.min(blockBytes, end - offset)) : Buffer.alloc(0);
  }

  /** The offset at which the last `lines` lines begin. */
  tailOffset(stream: string, lines: number): number {
    let left = lines;
    // A final newline ends the last line rather than beginning another.
    for (let end = this.size(stream) - 1; end > 0; end -= blockBytes) {
      const start = Math.max(0, end - blockBytes);
      const block = this.read(stream, start, end);
      for (let at = block.lastIndexOf(newline); at >= 0; at = at === 0 ? -1 : block.lastIndexOf(newline, at - 1)) {
        if (--left === 0) return start + at + 1;
      }
    }
    return 0;
  }

  /** The last lines as a terminal would leave them, short enough for a message. */
  lastLines(stream: string, count: number): string[] {
    const size = this.size(stream);
    const text = this.read(stream, Math.max(0, size - 8192), size)
      .toString()
      .trimEnd();
    return text === ""
      ? []
      : text
          .split(/\r*\n/)
          .slice(-count)
          .map((line) => line.slice(line.lastIndexOf("\r") + 1).slice(-500));
  }

  private log(stream: string): string {
    return join(this.dir, `${stream}.log`);
  }
}
