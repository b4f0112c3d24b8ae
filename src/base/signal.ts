/** Wakes whoever waits for something to change. */
export class Signal {
  private readonly listeners = new Set<() => void>();

  notify(): void {
    for (const listener of [...this.listeners]) listener();
  }

  listen(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Yields now, then after each change. A change made while the consumer is busy is not missed. */
  async *changes(abort?: AbortSignal): AsyncGenerator<void> {
    let changed = true;
    let wake = (): void => {};
    const onChange = (): void => {
      changed = true;
      wake();
    };
    const stop = this.listen(onChange);
    abort?.addEventListener("abort", onChange);
    try {
      for (;;) {
        if (!changed) await new Promise<void>((resolve) => (wake = resolve));
        abort?.throwIfAborted();
        changed = false;
        yield;
      }
    } finally {
      stop();
      abort?.removeEventListener("abort", onChange);
    }
  }

  /** Resolves with the first value of `check` that is neither undefined nor false. */
  async until<T>(check: () => T | undefined | false | Promise<T | undefined | false>, abort?: AbortSignal): Promise<T> {
    for await (const _ of this.changes(abort)) {
      const value = await check();
      if (value !== undefined && value !== false) return value;
    }
    throw new Error("changes() ends only by throwing");
  }
}

/** Runs tasks one at a time, in the order given. */
export class Mutex {
  private tail: Promise<unknown> = Promise.resolve();

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.tail.then(task);
    this.tail = result.catch(() => {});
    return result;
  }
}
