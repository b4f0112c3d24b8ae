import { backoffMs } from "../base/clock.js";
import { explain } from "../base/errors.js";
import type { Context } from "./context.js";

const maxBackoffMs = 5000;

/**
 * Runs `step` whenever it is poked, never twice at once. A step looks at the present state and does
 * what that calls for, so a failure needs no handling but another try.
 */
export class Reconciler {
  /** Why the last step or task failed, until all goes well again. */
  problem: string | undefined;
  private running = false;
  private poked = false;
  private stopped = false;
  private failures = 0;
  private cancelRetry: (() => void) | undefined;
  private readonly tasks = new Set<string>();

  constructor(
    private readonly context: Pick<Context, "clock" | "log" | "home">,
    private readonly step: () => Promise<void>,
    private readonly onProblem: () => void,
  ) {}

  poke(): void {
    this.poked = true;
    if (!this.running && !this.cancelRetry) void this.run();
  }

  /** Starts slow work beside the steps, unless that of the same `key` is under way. Its end brings another step. */
  background(key: string, task: () => Promise<unknown>): void {
    if (this.tasks.has(key)) return;
    this.tasks.add(key);
    const settle = (next: () => void): void => {
      this.tasks.delete(key);
      next();
    };
    task().then(
      () => settle(() => this.succeed()),
      (error) => settle(() => this.fail(error)),
    );
  }

  isBusyWith(key: string): boolean {
    return this.tasks.has(key);
  }

  stop(): void {
    this.stopped = true;
    this.cancelRetry?.();
  }

  private async run(): Promise<void> {
    this.running = true;
    // Pokes made in one go are served by one step.
    await undefined;
    while (this.poked && !this.stopped && !this.cancelRetry) {
      this.poked = false;
      try {
        await this.step();
        if (this.tasks.size === 0 && !this.cancelRetry) this.clearProblem();
      } catch (error) {
        this.fail(error);
      }
    }
    this.running = false;
  }

  private succeed(): void {
    if (!this.cancelRetry) this.clearProblem();
    this.poke();
  }

  private clearProblem(): void {
    this.failures = 0;
    if (this.problem === undefined) return;
    this.problem = undefined;
    this.onProblem();
  }

  private fail(error: unknown): void {
    if (this.stopped) return;
    const { code, message } = explain(error, this.context.home);
    // A link reports its own trouble, and pokes when it is back.
    if (code !== "unreachable" && message !== this.problem) {
      this.context.log.warn({ err: error }, "reconciling failed");
      this.problem = message;
      this.onProblem();
    }
    this.cancelRetry ??= this.context.clock.after(
      code === "unreachable" ? 10 : backoffMs(++this.failures, maxBackoffMs),
      () => {
        this.cancelRetry = undefined;
        this.poke();
      },
    );
  }
}
