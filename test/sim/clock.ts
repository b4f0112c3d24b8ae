import { setImmediate } from "node:timers/promises";
import type { Clock } from "../../src/base/clock.js";

/** Time that jumps from one timer to the next. */
export class SimClock implements Clock {
  private time = 1_800_000_000_000;
  /** The latest first. */
  private readonly timers: { at: number; callback: (() => void) | undefined }[] = [];

  now(): number {
    return this.time;
  }

  after(ms: number, callback: () => void): () => void {
    const timer = { at: this.time + Math.max(0, Math.ceil(ms)), callback: callback as (() => void) | undefined };
    this.timers.splice(this.timers.findLastIndex(({ at }) => at > timer.at) + 1, 0, timer);
    return () => {
      timer.callback = undefined;
    };
  }

  /** Gives whether `isDone` came true before `limitMs` had passed or nothing was left to happen. */
  async runUntil(isDone: () => boolean, limitMs: number): Promise<boolean> {
    const end = this.time + limitMs;
    for (await setImmediate(); !isDone(); await setImmediate()) {
      let next = this.timers.pop();
      while (next && !next.callback) next = this.timers.pop();
      if (!next || next.at > end) return false;
      this.time = next.at;
      next.callback?.();
    }
    return true;
  }
}
