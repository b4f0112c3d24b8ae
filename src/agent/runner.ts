import { spawn } from "node:child_process";
import { closeSync, existsSync, openSync, readFileSync, statfsSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { errnoOf, messageOf, unlessMissing } from "../base/errors.js";
import { isRunning } from "./processes.js";
import { program } from "./programs.js";

// A process left in the background keeps the wrapper's pipe open, so its end cannot be waited for.
const drainMs = 1500;
const maxDrainMs = 10_000;
// How long a wrapper that the previous agent had just spawned may take to say who it is.
const claimMs = 2000;
// If the whole node is going down, this agent has ended too by then, and the next one reports the loss.
const outliveMs = 300;

export interface Ending {
  code: number | null;
  at: number;
  problem?: string;
  lost?: boolean;
}

/** One process under its wrapper: started by this agent, or adopted from an earlier one. */
export class Runner {
  ending: Ending | undefined;
  private childAlive = false;
  private sawAlive = false;
  private struckAt: number | undefined;
  private failure: string | undefined;
  private readonly adoptedAt = Date.now();
  private drain: { size: number; since: number; first: number } | undefined;

  /** `base` is the path of its files without their endings. `wake` asks for a call of `check` after `ms`. */
  constructor(
    private readonly base: string,
    private readonly wake: (ms: number) => void,
  ) {}

  /** Whether a wrapper has ever begun to run it. */
  get claimed(): boolean {
    return existsSync(`${this.base}.claim`);
  }

  get isStarted(): boolean {
    return this.childAlive || this.failure !== undefined || this.claimed;
  }

  /** Whether the script itself has ended, even if its output is still draining. */
  get hasExited(): boolean {
    return this.ending !== undefined || this.readNumber("exit") !== undefined;
  }

  start(wrapper: string, mark: number, command: () => string[], env: Record<string, string>): void {
    try {
      // Their blocks are taken now, so that the wrapper can fill them in on a full disk.
      for (const name of ["pid", "exit"]) {
        if (!statSync(`${this.base}.${name}`, { throwIfNoEntry: false })?.size) {
          writeFileSync(`${this.base}.${name}`, " ".repeat(16));
        }
      }
      const args = ["--norc", wrapper, this.base, String(mark), ...command()];
      const child = spawn(program("bash"), args, { env, cwd: "/", detached: true, stdio: "ignore" });
      [this.childAlive, this.sawAlive] = [true, true];
      child.on("error", (error) => this.fail(error));
      child.on("exit", () => {
        this.childAlive = false;
        this.wake(0);
      });
    } catch (error) {
      this.fail(error);
    }
  }

  /** Looks at the wrapper's files and sets `ending` if the process is over. */
  check(): void {
    if (this.ending || !this.isStarted) return;
    // In this order: a wrapper writes the code before it ends.
    const alive = this.isAlive();
    const code = this.readNumber("exit");
    this.sawAlive ||= alive && code === undefined;
    if (alive && (code === undefined || !this.hasDrained())) return;
    const wasStruck = !this.failure && (code === undefined || existsSync(`${this.base}.term`));
    if (wasStruck && this.sawAlive && !this.hasOutlived()) return;
    if (wasStruck && !existsSync(`${this.base}.alone`)) {
      this.ending = {
        code: null,
        at: Date.now(),
        problem: "its runner died, as when the machine restarts",
        lost: true,
      };
      return;
    }
    const at = code === undefined ? Date.now() : statSync(`${this.base}.exit`).mtimeMs;
    this.ending = { code: code ?? null, at, problem: this.problem(code) };
  }

  get size(): number {
    return statSync(`${this.base}.log`, { throwIfNoEntry: false })?.size ?? 0;
  }

  private fail(error: unknown): void {
    const causes: Record<string, string> = {
      ENOENT: "the node has no bash",
      E2BIG: "its variables are too large for the system",
      ENOSPC: "the node's disk is full",
      EDQUOT: "the node's disk is full",
    };
    this.childAlive = false;
    this.failure = `it could not start: ${causes[errnoOf(error) ?? ""] ?? messageOf(error)}`;
    this.wake(0);
  }

  private isAlive(): boolean {
    if (this.childAlive || this.failure) return this.childAlive;
    const pid = this.readNumber("pid");
    return pid === undefined ? Date.now() < this.adoptedAt + claimMs : isRunning(pid, this.base);
  }

  /** Notes for later agents that the node stayed up when the wrapper was signalled. */
  private hasOutlived(): boolean {
    this.struckAt ??= Date.now();
    const left = this.struckAt + outliveMs - Date.now();
    if (left > 0) this.wake(left);
    else closeSync(openSync(`${this.base}.alone`, "w"));
    return left <= 0;
  }

  private hasDrained(): boolean {
    const [now, size] = [Date.now(), this.size];
    if (this.drain?.size !== size) this.drain = { size, since: now, first: this.drain?.first ?? now };
    if (now - this.drain.since >= drainMs || now - this.drain.first >= maxDrainMs) return true;
    // Seldom needed: usually the wrapper is just about to end, and that wakes the job.
    this.wake(drainMs / 10);
    return false;
  }

  private problem(code: number | undefined): string | undefined {
    if (code === undefined) {
      return this.failure ?? "its runner died, killed by the job itself or from outside";
    }
    if (existsSync(`${this.base}.cut`)) return "the node's disk was full, so the end of its output is lost";
    return code !== 0 && statfsSync(dirname(this.base)).bavail === 0 ? "the node's disk is full" : undefined;
  }

  private readNumber(name: string): number | undefined {
    const text = unlessMissing(() => readFileSync(`${this.base}.${name}`, "latin1").trim());
    return text ? Number(text) : undefined;
  }
}
