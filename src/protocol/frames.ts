// The frames of a function session, between client and server and between server and worker. Payloads are
// the two ends' own business, so that the server can pass most frames on as they are. python/skylift/_frames.py is the same.
import type { Writable } from "node:stream";

/** A frame starts with its body's length (4 bytes), its type (1), a value (3) and an id (4), all little-endian. */
export const headerBytes = 12;
export const maxBodyBytes = 32 * 1024 * 1024;
/** A longer payload travels apart from its frame, as `data`. */
export const maxInlineBytes = 64 * 1024;
export const dataBytes = 1024 * 1024;
/** A client holds further calls back while it has this much open. */
export const maxOpenCalls = 10_000;
export const maxOpenBytes = 64 * 1024 * 1024;
/** How many items a generator may run ahead of its reader. */
export const streamWindow = 16;
/** How much of that window an item takes. */
export const creditFor = (item: Uint8Array): number => (item.length > maxInlineBytes ? streamWindow / 2 : 1);
/** A receiver acknowledges after this much, and a sender waits while a window is unacknowledged. */
export const ackBytes = 256 * 1024;
export const windowBytes = 4 * 1024 * 1024;

/** From a worker, the value of a call's last frame is the microseconds it took. To a client, it is the index in the broadcast. */
export const frame = {
  /** JSON: a SessionRequest. */
  open: 1,
  /** A function or module that calls name by this id. */
  define: 2,
  forget: 3,
  /** A CallHead, then the arguments if they are short. */
  call: 4,
  cancel: 5,
  /** The generator may yield `value` more items. */
  more: 6,
  /** What `ask` wanted, with the same id and value. */
  answer: 7,
  /** JSON: whether to keep the pool. To a worker it says to exit. */
  close: 8,
  /** The next bytes of a long payload. From a client, the id is that of the `pull`. */
  data: 9,
  /** With an empty body, these three have the long payload that has just arrived. */
  result: 10,
  error: 11,
  item: 12,
  /** A long payload follows. The body is its size, as a double. */
  begin: 13,
  /** Output on descriptor `value`. To a client, the id is the node times 4096 plus the slot. */
  print: 14,
  /** A worker wants one of the caller's modules. */
  ask: 15,
  /** The worker is to drop the calls that it has not begun, and answer so once it is between calls. */
  revoke: 16,
  /** How many bytes have been received, as a double. */
  ack: 17,
  /** JSON: a SessionInfo, or to a worker a WorkerInfo. */
  info: 18,
  /** JSON: a CallFailure. */
  failed: 19,
  /** The broadcast has `value` parts, and starts afresh if it had begun. */
  fanout: 20,
  /** The client is to send `value` more bytes of the arguments of the call whose id is the body. None ends the transfer. */
  pull: 21,
  /** Skylift's own words, for standard error. */
  notice: 22,
  /** JSON: a SessionEnd. */
  closed: 23,
} as const;

export interface CallHead {
  /** 0 if the function is among the arguments. */
  fn: number;
  timeoutMs: number;
  retries: number;
  isBroadcast: boolean;
  /** The server fills these in for each part of a broadcast. */
  index: number;
  of: number;
  /** Of arguments that travel apart; otherwise 0. */
  size: number;
}

export const callHeadBytes = 24;

export function readCallHead(bytes: Buffer): CallHead {
  return {
    fn: bytes.readUInt32LE(12),
    timeoutMs: bytes.readUInt32LE(16),
    retries: bytes.readUInt16LE(20),
    isBroadcast: (bytes.readUInt16LE(22) & 1) === 1,
    index: bytes.readUInt16LE(24),
    of: bytes.readUInt16LE(26),
    size: bytes.readDoubleLE(28),
  };
}

export function callFrame(id: number, head: Omit<CallHead, "index" | "of">, inline: Uint8Array[]): Buffer {
  const fields = Buffer.alloc(callHeadBytes);
  fields.writeUInt32LE(head.fn, 0);
  fields.writeUInt32LE(head.timeoutMs, 4);
  fields.writeUInt16LE(head.retries, 8);
  fields.writeUInt16LE(Number(head.isBroadcast), 10);
  fields.writeDoubleLE(head.size, 16);
  return pack(frame.call, id, 0, Buffer.concat([fields, ...inline]));
}

/** A copy of a call's frame for one part of a broadcast. */
export function asPart(call: Buffer, index: number, of: number): Buffer {
  const copy = Buffer.from(call);
  copy.writeUInt16LE(index, 24);
  copy.writeUInt16LE(of, 26);
  return copy;
}

export function header(type: number, id: number, value: number, length: number, room = 0): Buffer {
  const bytes = Buffer.allocUnsafe(headerBytes + room);
  bytes.writeUInt32LE(length, 0);
  bytes.writeUInt32LE(type + value * 256, 4);
  bytes.writeUInt32LE(id, 8);
  return bytes;
}

export function pack(type: number, id = 0, value = 0, body: Uint8Array = new Uint8Array()): Buffer {
  const bytes = header(type, id, value, body.length, body.length);
  bytes.set(body, headerBytes);
  return bytes;
}

export function packJson(type: number, body: unknown, id = 0, value = 0): Buffer {
  return pack(type, id, value, Buffer.from(JSON.stringify(body)));
}

export function packNumber(type: number, id: number, number: number, value = 0): Buffer {
  const bytes = header(type, id, value, 8, 8);
  bytes.writeDoubleLE(number, headerBytes);
  return bytes;
}

export const bodyOf = (whole: Buffer): Buffer => whole.subarray(headerBytes);
export const numberIn = (whole: Buffer): number => whole.readDoubleLE(headerBytes);
export const jsonIn = <T>(whole: Buffer): T => JSON.parse(whole.toString("utf8", headerBytes));

export function withValue(whole: Buffer, value: number): Buffer {
  whole.writeUIntLE(value, 5, 3);
  return whole;
}

export interface FrameSink {
  /** `whole` starts with the header. */
  onFrame(type: number, id: number, value: number, whole: Buffer): void;
  /** A `data` frame's body, in the pieces in which it arrives. */
  onData(id: number, value: number, piece: Buffer): void;
}

/** Splits a stream into frames, copying only those that straddle two chunks. */
export class FrameReader {
  private partial: Buffer | undefined;
  private filled = 0;
  private data = { id: 0, value: 0, left: 0 };

  constructor(private readonly sink: FrameSink) {}

  /** Throws on a frame that is over the limit. */
  push(chunk: Buffer): void {
    for (let at = 0; at < chunk.length; ) {
      const { data, partial } = this;
      if (data.left > 0) {
        const piece = chunk.subarray(at, at + data.left);
        [at, data.left] = [at + piece.length, data.left - piece.length];
        this.sink.onData(data.id, data.value, piece);
      } else if (partial) {
        const count = chunk.copy(partial, this.filled, at);
        [at, this.filled] = [at + count, this.filled + count];
        if (this.filled < partial.length) return;
        this.partial = undefined;
        this.begin(partial, 0);
      } else at = this.begin(chunk, at);
    }
  }

  /** Reads the frame that starts at `at`, as far as it is there, and gives where that ends. */
  private begin(bytes: Buffer, at: number): number {
    if (bytes.length - at < headerBytes) return this.keep(bytes, at, headerBytes);
    const [length, word, id] = [bytes.readUInt32LE(at), bytes.readUInt32LE(at + 4), bytes.readUInt32LE(at + 8)];
    if (length > maxBodyBytes) throw new Error(`A frame of ${length} bytes is over the limit of ${maxBodyBytes}.`);
    if ((word & 255) === frame.data) {
      this.data = { id, value: word >>> 8, left: length };
      return at + headerBytes;
    }
    const end = at + headerBytes + length;
    if (end > bytes.length) return this.keep(bytes, at, end - at);
    this.sink.onFrame(word & 255, id, word >>> 8, bytes.subarray(at, end));
    return end;
  }

  private keep(bytes: Buffer, at: number, size: number): number {
    this.partial = Buffer.allocUnsafe(size);
    this.filled = bytes.copy(this.partial, 0, at);
    return bytes.length;
  }
}

const joinUpToBytes = 16 * 1024;

/** Gathers what is sent in one go, so that many short frames take one write. */
export class Batch {
  private pieces: Uint8Array[] = [];
  private short: Uint8Array[] = [];

  constructor(private readonly write: (pieces: Uint8Array[]) => void) {}

  add(bytes: Uint8Array): void {
    if (this.pieces.length + this.short.length === 0) process.nextTick(this.flush);
    if (bytes.length <= joinUpToBytes) this.short.push(bytes);
    else {
      this.join();
      this.pieces.push(bytes);
    }
  }

  readonly flush = (): void => {
    this.join();
    const { pieces } = this;
    this.pieces = [];
    if (pieces.length > 0) this.write(pieces);
  };

  private join(): void {
    if (this.short.length === 0) return;
    this.pieces.push(this.short.length === 1 ? (this.short[0] as Uint8Array) : Buffer.concat(this.short));
    this.short = [];
  }
}

export function writeAll(stream: Writable, pieces: readonly Uint8Array[]): void {
  if (pieces.length > 1) stream.cork();
  for (const piece of pieces) stream.write(piece);
  if (pieces.length > 1) stream.uncork();
}
