// Finding a job's processes needs no root and no cgroup: each carries a mark that its children
// inherit. The mark is the limit on file locks, which Linux keeps and shows but ignores, so it
// survives double forks, setsid and `env -i`. A variable carries it too, for systems without that limit.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { backoffMs, sleep } from "../base/clock.js";

export type Stage = "setup" | "run";

interface ProcessInfo {
  pid: number;
  parent: number;
  marks: number[];
}

const hasProc = existsSync("/proc/self/stat");
const marksPerNode = 2 ** 22;
// A process stuck in a driver ignores even SIGKILL, and must not hold its job for ever.
const killWaitMs = 30_000;

/** The numbers that mark one node's processes. */
export class Marks {
  /** Marks interactive shells. The jobs' marks follow it. */
  readonly shell: number;
  /** Mark rclone: as a mount, and as a copy. */
  readonly mount: number;
  readonly helper: number;

  constructor(nodeDir: string) {
    this.shell = (1 + (createHash("sha256").update(nodeDir).digest().readUInt32BE() >>> 2)) * marksPerNode;
    this.mount = this.of(0, "run");
    this.helper = this.shell + marksPerNode - 1;
  }

  of(job: number, stage: Stage): number {
    return this.shell + 1 + ((2 * job + Number(stage === "run")) % (marksPerNode - 2));
  }

  readonly includes = (mark: number): boolean => mark >= this.shell && mark < this.shell + marksPerNode;
}

function readProc(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, "latin1");
  } catch {
    return "";
  }
}

function ps(...args: string[]): string {
  try {
    return execFileSync("ps", args, { encoding: "utf8", maxBuffer: 256 * 1024 * 1024 });
  } catch {
    return "";
  }
}

function markIn(text: string, pattern = /\bSKYLIFT_PROCESS_MARK=(\d+)/): number[] {
  const match = pattern.exec(text);
  return match ? [Number(match[1])] : [];
}

function listFromProc(): ProcessInfo[] {
  return readdirSync("/proc").flatMap((name) => {
    const pid = Number(name);
    const stat = Number.isInteger(pid) ? readProc(pid, "stat") : "";
    const [state, parent] = stat.slice(stat.lastIndexOf(")") + 2).split(" ", 2);
    if (!state || state === "Z") return [];
    const marks = markIn(readProc(pid, "limits"), /^Max file locks +(\d+)/m);
    return { pid, parent: Number(parent), marks: [...marks, ...markIn(readProc(pid, "environ"))] };
  });
}

/** For systems without /proc. macOS shows environments with -E, others with e. */
export function listFromPs(): ProcessInfo[] {
  const lines = ps(process.platform === "darwin" ? "-axwwE" : "axwwe", "-o", "pid=,ppid=,stat=,command=").split("\n");
  return lines.flatMap((line) => {
    const [, pid, parent, state] = /^ *(\d+) +(\d+) +(\S)/.exec(line) ?? [];
    return pid && state !== "Z" ? { pid: Number(pid), parent: Number(parent), marks: markIn(line) } : [];
  });
}

/** The living processes with a matching mark, and their descendants. */
export function findMarked(matches: (mark: number) => boolean): number[] {
  const all = hasProc ? listFromProc() : listFromPs();
  const found = new Set(all.filter(({ marks }) => marks.some(matches)).map(({ pid }) => pid));
  for (let size = 0; size < found.size; ) {
    size = found.size;
    for (const { pid, parent } of all) if (found.has(parent)) found.add(pid);
  }
  found.delete(process.pid);
  return [...found];
}

/** Whether `pid` is alive and has `argument` on its command line, which tells it from a later owner of the number. */
export function isRunning(pid: number, argument: string): boolean {
  if (hasProc) return readProc(pid, "cmdline").includes(`\0${Buffer.from(argument).toString("latin1")}\0`);
  return ps("-ww", "-o", "command=", "-p", String(pid)).includes(argument);
}

export function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch {
    // It has ended already, or runs as another user through sudo.
  }
}

/**
 * Sends SIGTERM once, so that what a trap starts may finish, and SIGKILL after the grace period:
 * at once, if there is none.
 * Returns when nothing marked is left and `starting` says that nothing is about to appear.
 */
export async function endMarked(
  matches: (mark: number) => boolean,
  grace: number | { killAt: number },
  starting = (): boolean => false,
): Promise<void> {
  const deadline = typeof grace === "number" ? { killAt: Date.now() + grace } : grace;
  let warned = Date.now() >= deadline.killAt;
  for (let round = 0; Date.now() < deadline.killAt + killWaitMs; round++) {
    const pids = findMarked(matches);
    if (pids.length === 0 && !starting()) return;
    if (!warned) for (const pid of pids) for (const name of ["SIGTERM", "SIGCONT"] as const) signal(pid, name);
    else if (Date.now() >= deadline.killAt) for (const pid of pids) signal(pid, "SIGKILL");
    warned ||= pids.length > 0;
    await sleep(backoffMs(round, 1000) / 10);
  }
}
