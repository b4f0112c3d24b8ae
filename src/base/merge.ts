import { Signal } from "./signal.js";

/** Interleaves sources as their items arrive. Each is read only as fast as the whole is, and more can be added meanwhile. */
export class Merger<T> {
  private readonly arrived: (() => T | undefined)[] = [];
  private readonly changed = new Signal();
  private open = 0;

  add(source: AsyncIterable<T>): void {
    const iterator = source[Symbol.asyncIterator]();
    const deliver = (take: () => T | undefined): void => {
      this.arrived.push(take);
      this.changed.notify();
    };
    const pull = (): void =>
      void iterator.next().then(
        (next) =>
          deliver(() => {
            if (next.done) this.open--;
            else pull();
            return next.done ? undefined : next.value;
          }),
        (error) =>
          deliver(() => {
            throw error;
          }),
      );
    this.open++;
    pull();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T> {
    while (this.open > 0) {
      const take = this.arrived.shift() ?? (await this.changed.until(() => this.arrived.shift()));
      const item = take();
      if (item !== undefined) yield item;
    }
  }
}
