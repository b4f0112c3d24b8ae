import { writeSync } from "node:fs";
import { isatty } from "node:tty";
import { errnoOf, formatBytes, formatDuration, plural } from "../sdk/internal.js";

const pause = new Int32Array(new SharedArrayBuffer(4));
const sigpipeExitCode = 141;

/** Writes straight to the descriptor: that gives back-pressure, and spares every command the loading of Node's streams. */
function write(fd: 1 | 2, data: string | Uint8Array): void {
  const bytes = typeof data === "string" ? Buffer.from(data) : data;
  for (let at = 0; at < bytes.length; ) {
    try {
      at += writeSync(fd, bytes, at);
    } catch (error) {
      // The reader has had enough, as with `| head`.
      if (errnoOf(error) === "EPIPE") process.exit(sigpipeExitCode);
      if (errnoOf(error) !== "EAGAIN") throw error;
      Atomics.wait(pause, 0, 0, 1);
    }
  }
}

/** Asking process.stdout would make a pipe non-blocking, for every program that shares it. */
export function isTerminal(fd: 0 | 1 | 2): boolean {
  return isatty(fd);
}

const colours = { red: 31, green: 32, yellow: 33, dim: 2 };
let progressShown = false;

function clearProgress(): void {
  if (progressShown) write(2, "\r\x1b[K");
  progressShown = false;
}

/** What was asked for: a listing, or a job's output. */
export function print(data: string | Uint8Array): void {
  clearProgress();
  write(1, data);
}

export function printJson(value: unknown): void {
  print(`${JSON.stringify(value, null, 2)}\n`);
}

/** Names and messages may hold what a terminal would take for commands. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n\t]/gu, (char) => `\\x${char.charCodeAt(0).toString(16).padStart(2, "0")}`);
}

/** Skylift's own words, which go to standard error. */
export function say(text: string, colour?: keyof typeof colours): void {
  clearProgress();
  const painted = colour && !process.env.NO_COLOR && isTerminal(2);
  write(2, painted ? `\x1b[${colours[colour]}m${printable(text)}\x1b[0m\n` : `${printable(text)}\n`);
}

export function sayMessage(text: string, level: "note" | "warning"): void {
  if (level === "warning") say(`warning: ${text}`, "yellow");
  else say(text);
}

export function printTable(header: string[], rows: (string | number)[][]): void {
  const lines = [header, ...rows].map((row) => row.map((cell) => printable(String(cell))));
  const widths = header.map((_, column) => lines.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0));
  print(
    lines
      .map(
        (row) =>
          `${row
            .map((cell, column) => cell.padEnd(widths[column] ?? 0))
            .join("  ")
            .trimEnd()}\n`,
      )
      .join(""),
  );
}

export function ago(time: string | null): string {
  return time === null
    ? "-"
    : `${formatDuration(Math.max(0, Math.round((Date.now() - Date.parse(time)) / 1000) * 1000))} ago`;
}

export function gpuList(counts: Record<string, number>): string[] {
  return Object.entries(counts).map(([name, count]) => `${name}:${count}`);
}

/** Such as "2 x 8 CPUs, A100:4". */
export function formatNodes(
  count: number,
  { cpus, accelerators }: { cpus: number; accelerators: Record<string, number> },
): string {
  return `${count} x ${[plural(cpus, "CPU"), ...gpuList(accelerators)].join(", ")}`;
}

const progressAfterMs = 500;
const logProgressEveryMs = 5000;
const redrawEveryMs = 100;
const barWidth = 24;

/** Shows work's progress once it has proved long: as a bar on a terminal, and elsewhere as an occasional line. */
export function progressReporter(format = formatBytes): (label: string, done: number, total: number | null) => void {
  let nextAt: number | undefined;
  return (label, done, total) => {
    nextAt ??= Date.now() + progressAfterMs;
    if (Date.now() < nextAt) return;
    const bar = "#".repeat(Math.round(Math.min(1, done / (total || 1)) * barWidth)).padEnd(barWidth, ".");
    const line =
      total === null ? `${label}: ${format(done)} so far` : `${label} [${bar}] ${format(done)} of ${format(total)}`;
    if (isTerminal(2)) write(2, `\r${line.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
    else say(line);
    progressShown = isTerminal(2);
    nextAt = Date.now() + (progressShown ? redrawEveryMs : logProgressEveryMs);
  };
}

export function isInteractive(): boolean {
  return isTerminal(0) && isTerminal(2);
}

/** Undefined if standard input ends without an answer. */
export async function ask(question: string, byDefault: boolean): Promise<boolean | undefined> {
  const { createInterface } = await import("node:readline");
  write(2, `${printable(question)} ${byDefault ? "[Y/n]" : "[y/N]"} `);
  const lines = createInterface({ input: process.stdin });
  const { value } = await lines[Symbol.asyncIterator]().next();
  lines.close();
  if (value === undefined || !isTerminal(0)) write(2, "\n");
  return value === undefined ? undefined : value.trim() === "" ? byDefault : /^y(es)?$/i.test(value.trim());
}
