// The payloads of TypeScript's remote calls: what structuredClone takes, in V8's own format.
import { DefaultDeserializer, DefaultSerializer } from "node:v8";

class Writer extends DefaultSerializer {
  /** Only the bytes that a view shows, not the whole buffer behind it. */
  _writeHostObject(view: unknown): void {
    if (!ArrayBuffer.isView(view)) throw new Error(`${Object(view).constructor?.name} could not be cloned.`);
    const kind = Buffer.isBuffer(view) ? "Buffer" : Object.prototype.toString.call(view).slice("[object ".length, -1);
    this.writeUint32(kind.length);
    this.writeRawBytes(Buffer.from(kind));
    this.writeDouble(view.byteLength);
    this.writeRawBytes(new Uint8Array(view.buffer, view.byteOffset, view.byteLength));
  }
}

class Reader extends DefaultDeserializer {
  /** Each gets a buffer of its own, as its maker's had. */
  _readHostObject(): unknown {
    const kind = this.readRawBytes(this.readUint32()).toString();
    const { buffer } = new Uint8Array(this.readRawBytes(this.readDouble()));
    return kind === "Buffer" ? Buffer.from(buffer) : new (Reflect.get(globalThis, kind))(buffer);
  }
}

export function encode(value: unknown): Buffer {
  const writer = new Writer();
  writer.writeHeader();
  writer.writeValue(value);
  return writer.releaseBuffer();
}

export function decode<T>(bytes: Buffer): T {
  const reader = new Reader(bytes);
  reader.readHeader();
  return reader.readValue();
}

/** One export of a bundled module. */
export interface Definition {
  hash: string;
  code: string;
  name: string;
}

/** A result is a list: of the value, or of nothing at a generator's end. */
export type Result = [unknown] | [];

export type ErrorClass = abstract new (...args: never[]) => Error;

export interface Thrown {
  /** Its class and those above it, unless it is no Error. */
  classes?: string[];
  fields: Record<string, unknown>;
  cause?: Thrown;
}

const maxCauses = 8;

function sendable(value: unknown): unknown {
  try {
    encode(value);
    return value;
  } catch {
    return String(value);
  }
}

export function describeThrown(thrown: unknown, depth = 0): Thrown {
  if (!(thrown instanceof Error)) return { fields: { value: sendable(thrown) } };
  const classes: string[] = [];
  for (let kind = Object.getPrototypeOf(thrown); kind; kind = Object.getPrototypeOf(kind))
    classes.push(kind.constructor.name);
  const { name, message, stack, cause } = thrown;
  const { cause: _, ...own } = { ...thrown, name: name === "Error" ? classes[0] || name : name, message, stack };
  return {
    classes,
    fields: Object.fromEntries(Object.entries(own).map(([key, value]) => [key, sendable(value)])),
    cause: cause === undefined || depth >= maxCauses ? undefined : describeThrown(cause, depth + 1),
  };
}

/** An error is of the nearest class that is built in or among `known`. */
export function rebuildThrown({ classes, fields, cause }: Thrown, known: readonly ErrorClass[]): unknown {
  if (!classes) return fields.value;
  const builtIn = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError, AggregateError, Error];
  const [kind = Error] = classes.flatMap((name) => [...known, ...builtIn].find((other) => other.name === name) ?? []);
  const error = Object.setPrototypeOf(new Error("", cause && { cause: rebuildThrown(cause, known) }), kind.prototype);
  for (const [key, value] of Object.entries(fields)) {
    const enumerable = !["name", "message", "stack"].includes(key);
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  }
  return error;
}

/** A long payload as it arrives. */
export class Assembly {
  readonly bytes: Buffer;
  private filled = 0;

  constructor(size: number) {
    this.bytes = Buffer.allocUnsafeSlow(size);
  }

  get isWhole(): boolean {
    return this.filled === this.bytes.length;
  }

  add(piece: Buffer): void {
    this.filled += piece.copy(this.bytes, this.filled);
  }
}
