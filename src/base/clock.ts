/** Time is passed in, so that reconcilers can run on a simulated clock. */
export interface Clock {
  now(): number;
  /** Calls back once after `ms`. Returns a function that cancels the call. */
  after(ms: number, callback: () => void): () => void;
}

// setTimeout fires at once when asked for longer than this, about 25 days.
const maxTimeoutMs = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => Date.now(),
  after(ms, callback) {
    let timer: NodeJS.Timeout;
    const arm = (left: number): void => {
      timer =
        left > maxTimeoutMs
          ? setTimeout(arm, maxTimeoutMs, left - maxTimeoutMs)
          : setTimeout(callback, Math.max(0, left));
    };
    arm(ms);
    return () => clearTimeout(timer);
  },
};

export function sleep(ms: number, clock = systemClock): Promise<void> {
  return new Promise((resolve) => clock.after(ms, resolve));
}

/** The wait before try number `failures + 1`: doubles from 100 ms up to `maxMs`. */
export function backoffMs(failures: number, maxMs: number): number {
  return Math.min(maxMs, 100 * 2 ** Math.max(0, failures - 1));
}
