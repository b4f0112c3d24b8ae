import { rungsOf } from "../../search/halving.js";
import { JobFiles } from "../../state/job-files.js";
import type { Attempt, Metric } from "../../state/managed-records.js";
import { metricsKey } from "../jobs/member.js";

/** Python writes NaN and Infinity as bare words, which JSON does not have. */
function parseLine(line: string): Record<string, unknown> | undefined {
  const quoted = line.replace(/"(?:[^"\\]|\\.)*"|-?\b(?:nan|inf(?:inity)?)\b/gi, (word) =>
    word.startsWith('"') ? word : '"NaN"',
  );
  try {
    return JSON.parse(quoted.replace(/^\uFEFF/, "").replace(/([:,]\s*-?)\.(?=\d)/g, "$10.")) ?? undefined;
  } catch {
    return undefined;
  }
}

const numberIn = (value: unknown): number =>
  typeof value === "number" || (typeof value === "string" && value.trim() !== "") ? Number(value) : Number.NaN;

/** Follows one metric through the $SKYLIFT_METRICS of a task's attempts, reading each byte once. */
export class MetricReader {
  /** The last one reported. NaN if that was not a finite number. */
  value: number | undefined;
  rungs: number[] = [];
  private lastLine = "";
  private reports = 0;
  private readonly offsets = new Map<string, number>();

  constructor(
    private readonly home: string,
    private readonly metric: Metric,
  ) {}

  /** Why there is no value to go by, if there is none. */
  get fault(): string | undefined {
    const { name } = this.metric;
    if (this.value !== undefined)
      return Number.isNaN(this.value) ? `its last ${name} is not a finite number` : undefined;
    const found = this.lastLine && `; its last line is ${JSON.stringify(this.lastLine)}`;
    return `it wrote no line of JSON with the key "${name}" to $SKYLIFT_METRICS${found}`;
  }

  /** Of each attempt, the lowest node that has reported anything counts. */
  read(attempts: readonly Attempt[]): void {
    for (const { clusterId, job, nodes, end } of attempts) {
      const files = new JobFiles(this.home, { clusterId, number: job });
      const key = nodes.map((_, node) => metricsKey(node)).find((other) => files.size(other) > 0) ?? "";
      const size = key ? files.size(key) : 0;
      for (let offset = this.offsets.get(files.dir + key) ?? 0; offset < size; ) {
        const block = files.read(key, offset, size);
        const isLast = offset + block.length === size;
        // A line that is longer than a block is no report, and is passed over.
        const length = isLast && end ? block.length : block.lastIndexOf(10) + 1 || (isLast ? 0 : block.length);
        if (length === 0) break;
        for (const line of block.toString("utf8", 0, length).split("\n")) {
          this.lastLine = line.trim().slice(0, 100) || this.lastLine;
          this.take(parseLine(line));
        }
        offset += length;
        this.offsets.set(files.dir + key, offset);
      }
    }
  }

  private take(report: Record<string, unknown> | undefined): void {
    const { name, goal, halving } = this.metric;
    if (!report || !Object.hasOwn(report, name)) return;
    const value = numberIn(report[name]);
    this.value = Number.isFinite(value) ? value : Number.NaN;
    this.reports++;
    const step = Number.isFinite(numberIn(report.step)) ? numberIn(report.step) : this.reports;
    if (halving) this.rungs = rungsOf(halving, [{ step, loss: goal === "min" ? value : -value }], this.rungs);
  }
}
