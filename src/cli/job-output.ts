import type { JobEvent } from "../sdk/index.js";
import { LineSplitter } from "../sdk/internal.js";

type Output = Extract<JobEvent, { type: "output" }>;

// How long an unfinished line, such as a prompt or a bar's first state, waits for its end.
const unfinishedLineMs = 200;
const maxFrameBytes = 4096;
const clearLine = Buffer.from("\r\x1b[K");
const [newline, carriageReturn] = [10, 13];

/** Prints a job's output. One rank's passes through untouched; several ranks' lines get a prefix and never mix. */
export class JobOutput {
  private readonly splitters = new Map<string, LineSplitter>();
  /** The stream whose line the cursor is on, and the last byte written there. */
  private open: { label: string; last: number } | undefined;
  /** On a terminal: the streams that are drawing a progress bar, each with its present frame so far. */
  private readonly bars = new Map<string, Buffer>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly write: (bytes: Uint8Array) => void,
    private readonly prefixed: boolean,
    private readonly onTerminal = false,
  ) {}

  /** `task` tells it from other tasks' output. */
  add({ stage, rank, ranks, bytes }: Output, task?: string): void {
    if (!this.prefixed || (ranks === 1 && task === undefined)) {
      if (this.splitters.size > 0) this.finish();
      this.write(bytes);
      const last = bytes.at(-1) ?? newline;
      this.open = last === newline ? undefined : { label: "", last };
      return;
    }
    const own = ranks > 1 ? `${stage === "run" ? "rank" : "setup"} ${rank}` : stage === "setup" && "setup";
    const label = `[${[task, own].filter(Boolean).join(" ")}] `;
    const splitter = this.splitters.get(label) ?? new LineSplitter();
    this.splitters.set(label, splitter);
    this.writeLines(label, splitter.push(bytes));
    clearTimeout(this.timer);
    if ([...this.splitters.values()].some((each) => !each.isEmpty)) {
      this.timer = setTimeout(() => this.flush(), unfinishedLineMs);
    }
  }

  /** Whether the cursor is in the middle of a line. */
  get isMidLine(): boolean {
    return this.open !== undefined;
  }

  finish(): void {
    clearTimeout(this.timer);
    this.flush();
    this.splitters.clear();
    if (this.open?.label) {
      this.write(Buffer.from("\n"));
      this.open = undefined;
    }
  }

  private flush(): void {
    for (const [label, splitter] of this.splitters) this.writeLines(label, splitter.flush());
  }

  private writeLines(label: string, lines: Buffer[]): void {
    if (this.onTerminal && (this.bars.size > 0 || lines.some((line) => line.at(-1) === carriageReturn))) {
      for (const line of lines) this.draw(label, line);
    } else this.append(label, lines);
  }

  /** Ranks' bars take turns on one line, and make way for other output, instead of each frame getting a line. */
  private draw(label: string, line: Buffer): void {
    const frame = this.bars.get(label);
    const takesOver = this.open !== undefined && this.open.label !== label && this.bars.has(this.open.label);
    if (takesOver) {
      this.write(clearLine);
      this.open = undefined;
    }
    this.append(label, [frame && this.open?.label !== label ? Buffer.concat([frame, line]) : line]);
    if (line.at(-1) === newline) this.bars.delete(label);
    else if (line.at(-1) === carriageReturn) this.bars.set(label, Buffer.alloc(0));
    else if (frame) this.bars.set(label, Buffer.concat([frame, line]).subarray(-maxFrameBytes));
  }

  private append(label: string, lines: Buffer[]): void {
    if (lines.length === 0) return;
    const prefix = Buffer.from(label);
    const out = Buffer.allocUnsafe(lines.reduce((size, line) => size + line.length + prefix.length, 1));
    let size = 0;
    for (const line of lines) {
      const continues = this.open?.label === label;
      if (this.open && !continues) out[size++] = newline;
      // After a carriage return the line is drawn again, prefix and all.
      if (!continues || (this.open?.last === carriageReturn && line[0] !== newline)) {
        out.set(prefix, size);
        size += prefix.length;
      }
      out.set(line, size);
      size += line.length;
      const last = line[line.length - 1] ?? newline;
      this.open = last === newline ? undefined : { label, last };
    }
    this.write(out.subarray(0, size));
  }
}
