import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";

export interface Row {
  name: string;
  ours: number[];
  baseline: { name: string; samples: number[] };
  /** The most that the ratio of the medians should be. */
  target: number;
}

/** How many milliseconds a command takes. It must succeed. */
export function time([file = "", ...args]: string[], options: { cwd?: string; env: NodeJS.ProcessEnv }): number {
  const start = performance.now();
  const { status, stdout, stderr } = spawnSync(file, args, {
    ...options,
    maxBuffer: 2 ** 28,
    stdio: ["ignore", "pipe", "pipe"],
  });
  const took = performance.now() - start;
  if (status !== 0) throw new Error(`${file} ${args.join(" ")} exited with ${status}:\n${stdout}${stderr}`);
  return took;
}

type Trial = () => number | Promise<number>;

/** Runs the two in turn, so that a busy moment hits both alike. The first round is not counted. */
export async function race(
  name: string,
  target: number,
  rounds: number,
  ours: Trial,
  [peer, theirs]: [string, Trial],
): Promise<Row> {
  const row: Row = { name, target, ours: [], baseline: { name: peer, samples: [] } };
  for (let round = 0; round <= rounds; round++) {
    const [a, b] = [await ours(), await theirs()];
    if (round === 0) continue;
    row.ours.push(a);
    row.baseline.samples.push(b);
  }
  return row;
}

export function median(samples: number[]): number {
  return samples.toSorted((a, b) => a - b)[samples.length >> 1] ?? Number.NaN;
}

export function summary(samples: number[]): string {
  return `${Math.round(median(samples))} ms (${Math.round(Math.min(...samples))}–${Math.round(Math.max(...samples))})`;
}

export const header = "| What | Skylift | Baseline | Ratio | Target | Met |\n|---|---|---|---|---|---|";

export function formatRow({ name, ours, baseline, target }: Row): string {
  const ratio = median(ours) / median(baseline.samples);
  return `| ${name} | ${summary(ours)} | ${baseline.name}: ${summary(baseline.samples)} | ${ratio.toFixed(2)}× | ${target}× | ${ratio <= target ? "yes" : "no"} |`;
}

/** From the kernel, which counts in ticks of 10 ms. */
export function cpuMs(pid: number): number {
  const [utime = 0, stime = 0] =
    readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1]?.split(" ").slice(11, 13).map(Number) ?? [];
  return (utime + stime) * 10;
}

export function peakMb(pid: number): number {
  return Math.round((Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) * 1024) / 1e6);
}
