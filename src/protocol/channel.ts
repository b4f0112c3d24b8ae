import type { Readable, Writable } from "node:stream";
import { Packr } from "msgpackr/pack";
import { type ErrorCode, explain, SkyliftError } from "../base/errors.js";
import { trimMemoryWhenQuiet } from "../base/memory.js";

export const maxFrameBytes = 16 * 1024 * 1024;

type Methods<T> = { [Name in keyof T]: (params: never) => unknown };
type Params<T extends Methods<T>, Name extends keyof T> = Parameters<T[Name]>[0];
export type Handlers<T extends Methods<T>> = {
  [Name in keyof T]: (params: Params<T, Name>) => ReturnType<T[Name]> | Promise<ReturnType<T[Name]>>;
};

/** The same calls, whether they are answered here or at the other end of a channel. */
export type Caller<T extends Methods<T>> = <Name extends keyof T & string>(
  method: Name,
  params: Params<T, Name>,
) => Promise<ReturnType<T[Name]>>;

export function callerOf<T extends Methods<T>>(handlers: Handlers<T>): Caller<T> {
  return async (method, params) => handlers[method](params);
}

/** A call with id 0 wants no reply. */
type Frame =
  | [kind: "call", id: number, method: string, params: unknown]
  | [kind: "result", id: number, result: unknown]
  | [kind: "error", id: number, code: ErrorCode, message: string];

/** A plain stream of bytes inside a channel. */
export interface Tunnel {
  write(pieces: readonly Uint8Array[]): void;
  close(): void;
}

export interface TunnelEnd {
  onBytes(bytes: Buffer): void;
  /** The other side has closed the tunnel, or the channel has ended. */
  onClose(): void;
}

/** In a length, marks a tunnel's bytes, which follow the tunnel's 4-byte id. No bytes close it. */
const tunnelBit = 2 ** 31;
const joinUpToBytes = 8192;

const packr = new Packr({ useRecords: false, int64AsType: "number" });

/**
 * Calls in both directions over one byte stream, as msgpack frames behind a 4-byte length.
 * Callers bound the traffic by bounding the calls that they have open.
 */
export class Channel<Remote extends Methods<Remote>, Local extends Methods<Local>> {
  /** Resolves with the reason once the stream has ended. */
  readonly closed: Promise<SkyliftError>;
  bytesReceived = 0;
  private onClosed!: (reason: SkyliftError) => void;
  private closeReason: SkyliftError | undefined;
  private readonly open = new Map<number, { resolve(result: never): void; reject(error: Error): void }>();
  private lastId = 0;
  private chunks: Buffer[] = [];
  private buffered = 0;
  private readonly tunnels = new Map<number, TunnelEnd>();
  /** The tunnel whose bytes are arriving, and how many more will. */
  private passing = { id: 0, left: 0 };

  /** `place` is this side's folder, for the message about a full disk. */
  constructor(
    private readonly input: Readable,
    private readonly output: Writable,
    private readonly handlers: Handlers<Local>,
    private readonly place: string,
  ) {
    this.closed = new Promise((resolve) => (this.onClosed = resolve));
    input.on("data", (chunk: Buffer) => this.receive(chunk));
    input.on("close", () => this.close("the connection closed"));
    for (const stream of [input, output]) stream.on("error", () => this.close("the connection broke"));
    if (input.destroyed) this.close("the connection closed");
    input.resume();
  }

  get isOpen(): boolean {
    return this.closeReason === undefined;
  }

  call<Name extends keyof Remote & string>(
    method: Name,
    params: Params<Remote, Name>,
  ): Promise<ReturnType<Remote[Name]>> {
    return new Promise((resolve, reject) => {
      if (this.closeReason) throw this.closeReason;
      this.send(["call", this.lastId + 1, method, params]);
      this.open.set(++this.lastId, { resolve, reject });
    });
  }

  notify<Name extends keyof Remote & string>(method: Name, params: Params<Remote, Name>): void {
    this.send(["call", 0, method, params]);
  }

  /** Both sides open it under the same id. */
  tunnel(id: number, end: TunnelEnd): Tunnel {
    if (this.isOpen) this.tunnels.set(id, end);
    else queueMicrotask(() => end.onClose());
    return {
      write: (pieces) => {
        const length = pieces.reduce((sum, piece) => sum + piece.length, 0);
        if (length > 0 && this.tunnels.has(id)) this.pass(id, pieces, length);
      },
      close: () => {
        if (this.tunnels.delete(id)) this.pass(id, [], 0);
      },
    };
  }

  close(reason: string): void {
    if (this.closeReason) return;
    this.closeReason = new SkyliftError("unreachable", reason);
    this.input.destroy();
    this.output.destroy();
    for (const { reject } of this.open.values()) reject(this.closeReason);
    this.open.clear();
    const ends = [...this.tunnels.values()];
    this.tunnels.clear();
    for (const end of ends) end.onClose();
    this.onClosed(this.closeReason);
  }

  private send(frame: Frame): void {
    if (this.closeReason) return;
    const body = packr.pack(frame);
    if (body.length > maxFrameBytes) {
      throw new SkyliftError("invalid", "The message for the node is over the limit of 16 MiB.");
    }
    const length = Buffer.allocUnsafe(4);
    length.writeUInt32BE(body.length);
    this.output.cork();
    this.output.write(length);
    this.output.write(body);
    this.output.uncork();
  }

  private pass(id: number, pieces: readonly Uint8Array[], length: number): void {
    const joins = length <= joinUpToBytes;
    const head = Buffer.allocUnsafe(joins ? 8 + length : 8);
    head.writeUInt32BE(tunnelBit + length);
    head.writeUInt32BE(id, 4);
    if (joins) {
      let at = 8;
      for (const piece of pieces) {
        head.set(piece, at);
        at += piece.length;
      }
      this.output.write(head);
      return;
    }
    this.output.cork();
    for (const piece of [head, ...pieces]) this.output.write(piece);
    this.output.uncork();
  }

  private receive(chunk: Buffer): void {
    trimMemoryWhenQuiet();
    this.chunks.push(chunk);
    this.buffered += chunk.length;
    this.bytesReceived += chunk.length;
    try {
      while (this.isOpen && this.readNext());
    } catch {
      this.close("the connection carried bytes that are not Skylift's");
    }
  }

  /** False if more must arrive first. A tunnel's bytes are handed on as they come, uncopied. */
  private readNext(): boolean {
    const { passing } = this;
    if (passing.left > 0 && this.buffered > 0) {
      const bytes = this.take(Math.min(passing.left, this.head(1).length));
      passing.left -= bytes.length;
      this.tunnels.get(passing.id)?.onBytes(bytes);
      return true;
    }
    if (this.buffered < 4) return false;
    const length = this.head(4).readUInt32BE();
    if (length >= tunnelBit) {
      if (this.buffered < 8) return false;
      [passing.id, passing.left] = [this.take(8).readUInt32BE(4), length - tunnelBit];
      const end = passing.left === 0 ? this.tunnels.get(passing.id) : undefined;
      if (end && this.tunnels.delete(passing.id)) end.onClose();
      return true;
    }
    if (length > maxFrameBytes) throw new Error("frame too long");
    if (this.buffered < 4 + length) return false;
    this.dispatch(packr.unpack(this.take(4 + length).subarray(4)));
    return true;
  }

  private take(count: number): Buffer {
    const bytes = this.head(count);
    this.buffered -= count;
    if (bytes.length === count) return this.chunks.shift() as Buffer;
    this.chunks[0] = bytes.subarray(count);
    return bytes.subarray(0, count);
  }

  /** The first chunk, joined with the rest if it is shorter than `bytes`. */
  private head(bytes: number): Buffer {
    if ((this.chunks[0]?.length ?? 0) < bytes) this.chunks = [Buffer.concat(this.chunks)];
    return this.chunks[0] as Buffer;
  }

  private dispatch(frame: Frame): void {
    if (frame[0] === "call") {
      void this.answer(frame[1], frame[2], frame[3]);
      return;
    }
    const waiting = this.open.get(frame[1]);
    if (!waiting) throw new Error("a reply to no call");
    this.open.delete(frame[1]);
    if (frame[0] === "result") waiting.resolve(frame[2] as never);
    else waiting.reject(new SkyliftError(frame[2], frame[3]));
  }

  private async answer(id: number, method: string, params: unknown): Promise<void> {
    try {
      if (!Object.hasOwn(this.handlers, method)) throw new Error(`Unknown call ${method}`);
      const result = await this.handlers[method as keyof Local](params as never);
      if (id !== 0) this.send(["result", id, result]);
    } catch (error) {
      const { code, message } = explain(error, this.place);
      if (id !== 0) this.send(["error", id, code, message]);
    }
  }
}
