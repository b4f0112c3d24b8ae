import type { Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import { messageOf } from "../base/errors.js";
import { Signal } from "../base/signal.js";
import * as wire from "../protocol/frames.js";
import { Line } from "../protocol/line.js";
import type { WorkerHello, WorkerInfo } from "../protocol/session.js";
import { Assembly, type Definition, decode, describeThrown, encode, type Result } from "../protocol/values.js";
import { loadFunction } from "./modules.js";

const { frame } = wire;
const maxMicros = 2 ** 24 - 1;

interface Call extends wire.CallHead {
  id: number;
  args: Buffer | Assembly;
}

const isGenerator = (value: unknown): value is AsyncIterable<unknown> =>
  /Generator]$/.test(Object.prototype.toString.call(value)) || Symbol.asyncIterator in Object(value);

function encodeResult(result: Result): Buffer {
  try {
    return encode(result);
  } catch (error) {
    throw new TypeError(`The result cannot be sent: ${messageOf(error)} Return what it is made from.`);
  }
}

/** Runs calls one at a time. */
export class Worker implements wire.FrameSink {
  private readonly changed = new Signal();
  private readonly line = new Line(this, () => this.changed.notify());
  private readonly queue: Call[] = [];
  private readonly functions = new Map<number, { body: Buffer; loaded?: Awaited<ReturnType<typeof loadFunction>> }>();
  private socket: Socket | undefined;
  private running = { id: 0, credit: 0, isCancelled: false };
  private isRevoked = false;
  private isClosed = false;
  private wake: (() => void) | undefined;

  constructor(
    private readonly hello: Omit<WorkerHello, "received" | "sent">,
    private readonly onBegin: (id: number) => void,
  ) {
    for (const stream of [process.stdout, process.stderr]) this.redirect(stream);
  }

  accept(socket: Socket): void {
    const { line } = this;
    this.socket?.destroy();
    this.socket = socket;
    line.detach();
    line.flush();
    socket.write(`${JSON.stringify({ ...this.hello, received: line.received, sent: line.sent })}\n`);
    let reply: Buffer | undefined = Buffer.alloc(0);
    socket.on("error", () => {}).on("close", () => this.socket === socket && line.detach());
    socket.on("data", (chunk) => {
      if (!reply) return line.receive(chunk);
      const bytes = Buffer.concat([reply, chunk]);
      reply = bytes.length < 8 ? bytes : undefined;
      if (reply) return;
      line.attach((pieces) => wire.writeAll(socket, pieces), bytes.readDoubleLE());
      line.receive(bytes.subarray(8));
      this.changed.notify();
    });
  }

  /** Resolves when the worker is to exit. */
  async serve(): Promise<void> {
    const { queue, line } = this;
    while (!this.isClosed) {
      const [call] = queue;
      if (this.isRevoked) {
        this.isRevoked = false;
        line.send(wire.pack(frame.revoke));
      } else if (!call || (call.args instanceof Assembly && !call.args.isWhole)) {
        await new Promise<void>((resolve) => (this.wake = resolve));
      } else {
        queue.shift();
        await this.answer(call);
        // The server counts on a result being out, and then on a look for a revoke, before the next call begins.
        line.flush();
        if (this.socket?.writableLength) await new Promise((resolve) => this.socket?.write("", resolve));
        for (let turns = queue.length > 0 ? 2 : 0; turns > 0; turns--) await setImmediate();
      }
    }
  }

  onData(id: number, _: number, piece: Buffer): void {
    const call = this.queue.at(-1);
    if (call?.id !== id || !(call.args instanceof Assembly)) return;
    call.args.add(piece);
    if (call.args.isWhole) this.wake?.();
  }

  onFrame(type: number, id: number, value: number, whole: Buffer): void {
    if (type === frame.call) {
      const head = wire.readCallHead(whole);
      // If there is no room for the arguments, this is the call to blame.
      if (head.size > 0) this.onBegin(id);
      const args = head.size > 0 ? new Assembly(head.size) : whole.subarray(wire.headerBytes + wire.callHeadBytes);
      this.queue.push(Object.assign(head, { id, args }));
    } else if (type === frame.define) this.functions.set(id, { body: wire.bodyOf(whole) });
    else if (type === frame.forget) this.functions.delete(id);
    else if (type === frame.revoke) [this.queue.length, this.isRevoked] = [0, true];
    else if (type === frame.close) this.isClosed = true;
    else if (type === frame.info) {
      const { node, total_nodes } = wire.jsonIn<WorkerInfo>(whole);
      for (const prefix of ["SKYLIFT", "SKYPILOT"]) {
        Object.assign(process.env, { [`${prefix}_NODE_RANK`]: node, [`${prefix}_NUM_NODES`]: total_nodes });
      }
    } else if (id === this.running.id) {
      this.running.credit += value;
      this.running.isCancelled ||= type === frame.cancel;
      this.changed.notify();
    }
    this.wake?.();
  }

  /** What is printed goes along with the results, so that it reaches the caller before them. */
  private redirect(stream: NodeJS.WriteStream & { fd: number }): void {
    const write = stream.write.bind(stream) as (...args: unknown[]) => boolean;
    stream.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
      const bytes =
        typeof chunk === "string"
          ? Buffer.from(chunk, typeof rest[0] === "string" ? (rest[0] as "utf8") : "utf8")
          : chunk;
      // A function that never yields cannot be made to wait, so the rest takes the way of the job's log.
      if (this.line.backlog + bytes.length > wire.windowBytes) return write(chunk, ...rest);
      this.line.send(wire.pack(frame.print, 0, stream.fd, bytes));
      this.line.flush();
      const done = rest.at(-1);
      if (typeof done === "function") process.nextTick(done);
      return true;
    };
  }

  private async answer(call: Call): Promise<void> {
    const start = performance.now();
    this.running = { id: call.id, credit: wire.streamWindow, isCancelled: false };
    this.onBegin(call.id);
    let outcome: [number, Buffer];
    try {
      outcome = [frame.result, encodeResult(await this.run(call))];
    } catch (error) {
      outcome = [frame.error, encode(describeThrown(error))];
    }
    await this.deliver(call.id, ...outcome, Math.min(maxMicros, Math.round(1000 * (performance.now() - start))));
  }

  private async run({ id, fn, args, isBroadcast }: Call): Promise<Result> {
    const known = this.functions.get(fn);
    if (!known) throw new Error("The function was never sent.");
    known.loaded ??= await loadFunction(decode<Definition>(known.body));
    const value = await known.loaded.apply(undefined, decode(args instanceof Assembly ? args.bytes : args));
    if (typeof value !== "object" || !isGenerator(value)) return [value];
    const [items, { running }] = [[] as unknown[], this];
    for await (const item of value) {
      if (isBroadcast) items.push(item);
      else {
        const payload = encodeResult([item]);
        running.credit -= wire.creditFor(payload);
        await this.deliver(id, frame.item, payload);
        this.line.flush();
        await this.changed.until(() => running.credit > 0 || running.isCancelled);
      }
      if (running.isCancelled) break;
    }
    return isBroadcast ? [items] : [];
  }

  private async deliver(id: number, type: number, payload: Buffer, value = 0): Promise<void> {
    const { line } = this;
    const isLong = payload.length > wire.maxInlineBytes;
    if (isLong) line.send(wire.packNumber(frame.begin, id, payload.length));
    for (let at = 0; isLong && at < payload.length; at += wire.dataBytes) {
      const piece = payload.subarray(at, at + wire.dataBytes);
      line.send(wire.header(frame.data, id, 0, piece.length));
      line.send(piece);
      await this.changed.until(() => line.backlog <= wire.windowBytes);
    }
    line.send(wire.pack(type, id, value, isLong ? undefined : payload));
    if (line.backlog > wire.windowBytes) await this.changed.until(() => line.backlog <= wire.windowBytes);
  }
}
