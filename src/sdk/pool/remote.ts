// An export of a module, as a function that runs on a pool.
import { messageOf, SkyliftError } from "../../base/errors.js";
import { Signal } from "../../base/signal.js";
import { creditFor, frame } from "../../protocol/frames.js";
import { decode, type ErrorClass, encode, type Result, rebuildThrown } from "../../protocol/values.js";
import { checkOptions } from "./options.js";
import type { Call, Session } from "./session.js";

export interface CallOptions {
  /** Aborting stops the call on its node. */
  signal?: AbortSignal;
  /** It is stopped once it has run this long. */
  timeoutMs?: number;
  /** How many times it runs again if its node is lost or its worker crashes. */
  retries?: number;
}

/** What is given at once: a generator's items as a list, and otherwise the result. */
type Whole<Returned> =
  Awaited<Returned> extends Generator<infer Item> | AsyncIterable<infer Item> ? Item[] : Awaited<Returned>;

type Streamed<Returned> =
  Awaited<Returned> extends Generator<infer Item> | AsyncIterable<infer Item>
    ? AsyncIterable<Item>
    : Promise<Awaited<Returned>>;

export interface RemoteFunction<Args extends unknown[], Returned> {
  /** Runs it on one slot. A generator's items come as it yields them. */
  (...args: Args): Streamed<Returned>;
  /** Runs it on every node, or with a framework on every rank. */
  broadcast(...args: Args): Promise<Whole<Returned>[]>;
  /** Calls it on each item. Await all the results, or iterate over them: in order, unless `ordered` is false. */
  map(
    items: Iterable<Args[0]>,
    options?: { ordered?: boolean },
  ): Promise<Whole<Returned>[]> & AsyncIterable<Whole<Returned>>;
  with(options: CallOptions): RemoteFunction<Args, Returned>;
}

/** A module's functions, as they are called on a pool. */
export type Remote<Module> = {
  [Name in keyof Module as Module[Name] extends (...args: never[]) => unknown ? Name : never]: Module[Name] extends (
    ...args: infer Args
  ) => infer Returned
    ? RemoteFunction<Args, Returned>
    : never;
};

export interface Target {
  name: string;
  definition: Buffer;
  errors: readonly ErrorClass[];
  session(): Session;
  submit(call: Call): void;
}

const maxTimeoutMs = 40 * 86_400_000;

function check({ timeoutMs = 1, retries = 0 }: CallOptions): void {
  if (!(timeoutMs > 0 && timeoutMs <= maxTimeoutMs))
    throw new RangeError(`timeoutMs must be above 0 and at most 40 days, not ${timeoutMs}.`);
  if (!(Number.isInteger(retries) && retries >= 0 && retries <= 1000))
    throw new RangeError(`retries must be from 0 to 1000, not ${retries}.`);
}

/** The calls behind one promise. The first failure, or an abort, stops them all. */
class Errand {
  failure: { error: unknown } | undefined;
  private readonly calls = new Set<Call>();
  private readonly onAbort = (): void => this.fail(this.options.signal?.reason);

  constructor(
    private readonly target: Target,
    private readonly options: CallOptions,
    private readonly onFailure: (error: unknown) => void,
  ) {
    options.signal?.throwIfAborted();
    options.signal?.addEventListener("abort", this.onAbort);
  }

  start(args: unknown[], isBroadcast: boolean, onReply: Call["onReply"]): Call {
    const { target, options } = this;
    const call: Call = {
      definition: target.definition,
      args: this.encode(args),
      isBroadcast,
      timeoutMs: Math.ceil(options.timeoutMs ?? 0),
      retries: options.retries,
      onFailure: (error) => this.fail(error),
      onReply: (type, index, payload) => {
        if (call.left === 0) this.calls.delete(call);
        if (type === frame.error) this.fail(rebuildThrown(decode(payload), target.errors));
        else if (!this.failure) onReply(type, index, payload);
      },
    };
    this.calls.add(call);
    if (!this.failure) target.submit(call);
    return call;
  }

  end(): void {
    this.options.signal?.removeEventListener("abort", this.onAbort);
    for (const call of [...this.calls].reverse()) this.target.session().cancel(call);
    this.calls.clear();
  }

  fail(error: unknown): void {
    if (this.failure) return;
    this.failure = { error };
    this.end();
    this.onFailure(error);
  }

  private encode(args: unknown[]): Buffer {
    try {
      return encode(args);
    } catch (error) {
      this.fail(
        new SkyliftError(
          "invalid",
          `An argument of ${this.target.name} cannot be sent: ${messageOf(error)} Pass plain data.`,
        ),
      );
      return Buffer.alloc(0);
    }
  }
}

/** Only the reply tells whether it is a generator. If so, the promise gives its items' iterator. */
function callOnce(target: Target, options: CallOptions, args: unknown[]): Promise<unknown> & AsyncIterable<unknown> {
  const promise = new Promise<unknown>((resolve, reject) => {
    let stream: { items: Buffer[]; changed: Signal } | undefined;
    const errand = new Errand(target, options, (error) => (stream ? stream.changed.notify() : reject(error)));
    async function* read({ items, changed }: NonNullable<typeof stream>): AsyncGenerator<unknown> {
      try {
        for (;;) {
          const payload = await changed.until(
            () => items.shift() ?? (errand.failure && Promise.reject(errand.failure.error)),
          );
          options.signal?.throwIfAborted();
          const result = decode<Result>(payload);
          if (result.length === 0) return;
          target.session().tell(frame.more, call, creditFor(payload));
          yield result[0];
        }
      } finally {
        errand.end();
      }
    }
    const call = errand.start(args, false, (type, _, payload) => {
      const result = stream || type === frame.item ? [] : decode<Result>(payload);
      if (result.length > 0) {
        errand.end();
        return resolve(result[0]);
      }
      if (!stream) {
        stream = { items: [], changed: new Signal() };
        resolve(read(stream));
      }
      stream.items.push(payload);
      stream.changed.notify();
    });
  });
  return Object.assign(promise, { [Symbol.asyncIterator]: iterateResult });
}

async function* iterateResult(this: Promise<unknown>): AsyncGenerator<unknown> {
  yield* (await this) as AsyncIterable<unknown>;
}

function broadcast(target: Target, options: CallOptions, args: unknown[]): Promise<unknown[]> {
  return new Promise((resolve, reject) => {
    const errand = new Errand(target, options, reject);
    let values: unknown[] = [];
    const call = errand.start(args, true, (type, index, payload) => {
      if (type === frame.fanout) values = Array(index);
      else values[index] = decode<Result>(payload)[0];
      if (call.left !== 0) return;
      errand.end();
      resolve(values);
    });
  });
}

function map(target: Target, options: CallOptions, items: Iterable<unknown>, ordered: boolean) {
  const [values, arrivals, changed] = [[] as unknown[], [] as number[], new Signal()];
  let errand: Errand | undefined;
  const promise = new Promise<unknown[]>((resolve, reject) => {
    const all = [...items];
    const own = new Errand(target, options, reject);
    errand = own;
    values.length = all.length;
    for (const [at, item] of all.entries()) {
      if (own.failure) break;
      const yielded: unknown[] = [];
      const call = own.start([item], false, (type, _, payload) => {
        const result = decode<Result>(payload);
        if (type === frame.item) {
          yielded.push(result[0]);
          return target.session().tell(frame.more, call, creditFor(payload));
        }
        values[at] = result.length > 0 ? result[0] : yielded;
        if (arrivals.push(at) === all.length) resolve(values);
        changed.notify();
      });
    }
    if (all.length === 0) resolve(values);
  }).finally(() => errand?.end());
  async function* iterate(): AsyncGenerator<unknown> {
    let failure: Promise<never> | undefined;
    promise.catch(() => {
      failure = promise as Promise<never>;
      changed.notify();
    });
    if (!errand) await promise;
    try {
      for (let at = 0; at < values.length; at++) {
        await changed.until(() => (ordered ? at in values : at < arrivals.length) || failure);
        yield values[ordered ? at : (arrivals[at] as number)];
      }
    } finally {
      if (arrivals.length < values.length) errand?.fail(new Error("The iteration was left."));
    }
  }
  return Object.assign(promise, { [Symbol.asyncIterator]: iterate });
}

export function remoteFunction(target: Target, options: CallOptions = {}): RemoteFunction<unknown[], unknown> {
  check(options);
  return Object.assign((...args: unknown[]) => callOnce(target, options, args), {
    broadcast: (...args: unknown[]) => broadcast(target, options, args),
    map(items: Iterable<unknown>, how: { ordered?: boolean } = {}) {
      checkOptions("map", how, ["ordered"]);
      return map(target, options, items, how.ordered ?? true);
    },
    with(more: CallOptions) {
      checkOptions("with", more, ["signal", "timeoutMs", "retries"]);
      return remoteFunction(target, { ...options, ...more });
    },
  });
}
