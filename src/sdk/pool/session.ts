import type { Socket } from "node:net";
import { SkyliftError } from "../../base/errors.js";
import * as wire from "../../protocol/frames.js";
import type { CallFailure, SessionEnd, SessionInfo, SessionRequest } from "../../protocol/session.js";
import { Assembly, encode } from "../../protocol/values.js";
import { CallError } from "./call-error.js";
import type { Printer } from "./printer.js";

const { frame } = wire;

export interface Call {
  /** An encoded Definition, which is known by its identity. */
  definition: Buffer;
  args: Buffer;
  isBroadcast: boolean;
  timeoutMs: number;
  retries: number | undefined;
  /** For `fanout`, `index` is the number of parts. */
  onReply(type: number, index: number, payload: Buffer): void;
  onFailure(error: Error): void;
  /** The rest is the session's. */
  id?: number;
  left?: number;
  hasYielded?: boolean;
  isCancelled?: boolean;
}

export interface SessionOwner {
  printer: Printer;
  onNotice(text: string): void;
  /** The server has gone, and these may be tried again. */
  resubmit(calls: Call[]): void;
}

const inlineBytes = ({ args }: Call): number => (args.length > wire.maxInlineBytes ? 0 : args.length);

/** One connection to the server, over which a pool's calls go. */
export class Session implements wire.FrameSink {
  info: SessionInfo | undefined;
  /** The server's last word, unless it was cut off. */
  end: SessionEnd | undefined;
  isOver = false;
  /** Resolves once it is open, or over. */
  readonly ready: Promise<unknown>;
  private readonly ended: Promise<void>;
  private onReady = (): void => {};
  private isClosing = false;
  private readonly batch: wire.Batch;
  private readonly open = new Map<number, Call>();
  private openBytes = 0;
  private backlog: Call[] = [];
  private taken = 0;
  private lastId = 0;
  private readonly defined = new WeakMap<Buffer, number>();
  private readonly assemblies = new Map<number, Map<number, Assembly>>();
  /** How much of each transfer has been sent. */
  private readonly transfers = new Map<number, number>();

  constructor(
    private readonly socket: Socket,
    request: SessionRequest,
    private readonly owner: SessionOwner,
  ) {
    this.batch = new wire.Batch((pieces) => wire.writeAll(socket, pieces));
    const reader = new wire.FrameReader(this);
    socket.on("error", () => {});
    socket.on("data", (chunk) => {
      reader.push(chunk);
      this.sendBacklog();
    });
    this.ended = new Promise((resolve) => socket.on("close", resolve)).then(() => this.finish());
    this.ready = Promise.race([this.ended, new Promise<void>((resolve) => (this.onReady = resolve))]);
    this.batch.add(wire.packJson(frame.open, request));
  }

  get error(): SkyliftError | undefined {
    const { error } = this.end ?? {};
    return error && new SkyliftError(error.code, error.message);
  }

  submit(call: Call): void {
    this.backlog.push(call);
    this.sendBacklog();
  }

  cancel(call: Call): void {
    call.isCancelled = true;
    this.tell(frame.cancel, call);
  }

  tell(type: number, call: Call, value = 0): void {
    if (this.open.get(call.id ?? 0) === call) this.batch.add(wire.pack(type, call.id, value));
  }

  close(keep: boolean | undefined): Promise<void> {
    if (!this.isClosing && !this.isOver) this.batch.add(wire.packJson(frame.close, { keep }));
    this.isClosing = true;
    this.socket.ref();
    return this.ended;
  }

  onData(id: number, index: number, piece: Buffer): void {
    this.assemblies.get(id)?.get(index)?.add(piece);
  }

  onFrame(type: number, id: number, value: number, whole: Buffer): void {
    const { owner } = this;
    if (type === frame.print) owner.printer.show(id, value, wire.bodyOf(whole));
    else if (type === frame.notice) owner.onNotice(wire.bodyOf(whole).toString());
    else if (type === frame.pull) this.pump(id, wire.numberIn(whole), value);
    else if (type === frame.closed) this.end = wire.jsonIn(whole);
    else if (type === frame.info) {
      this.info = wire.jsonIn<SessionInfo>(whole);
      owner.printer.namesNodes = this.info.max_nodes > 1;
      this.onReady();
    } else if (type === frame.begin) {
      this.assemblies.set(id, (this.assemblies.get(id) ?? new Map()).set(value, new Assembly(wire.numberIn(whole))));
    } else this.onReply(type, id, value, wire.bodyOf(whole));
  }

  private onReply(type: number, id: number, index: number, body: Buffer): void {
    const call = this.open.get(id);
    if (!call) return;
    const failure: CallFailure | undefined = type === frame.failed ? JSON.parse(body.toString()) : undefined;
    const payload = (body.length === 0 && this.assemblies.get(id)?.get(index)?.bytes) || body;
    if (type === frame.fanout) call.left = index;
    else if (type === frame.item) call.hasYielded = true;
    else call.left = type === frame.result || failure?.kind === "dismissed" ? (call.left ?? 1) - 1 : 0;
    if (call.left === 0) {
      this.open.delete(id);
      this.assemblies.delete(id);
      this.openBytes -= inlineBytes(call);
    }
    if (!failure) call.onReply(type, index, payload);
    else if (failure.kind === "dismissed") call.onReply(frame.result, index, encode([undefined]));
    else {
      const advice = failure.kind === "lost" ? " To have such calls run again, set retries." : "";
      call.onFailure(new CallError(failure.kind, failure.message + advice));
    }
  }

  private sendBacklog(): void {
    const { batch, open } = this;
    while (this.taken < this.backlog.length && open.size < wire.maxOpenCalls && this.openBytes < wire.maxOpenBytes) {
      const call = this.backlog[this.taken++] as Call;
      if (call.isCancelled) continue;
      const { definition, args, isBroadcast, timeoutMs } = call;
      const fn = this.defined.get(definition) ?? this.nextId();
      if (!this.defined.has(definition)) batch.add(wire.pack(frame.define, fn, 0, definition));
      this.defined.set(definition, fn);
      [call.id, call.retries] = [this.nextId(), call.retries ?? this.info?.retries ?? 0];
      const size = args.length - inlineBytes(call);
      batch.add(
        wire.callFrame(call.id, { fn, timeoutMs, retries: call.retries, isBroadcast, size }, size > 0 ? [] : [args]),
      );
      open.set(call.id, call);
      this.openBytes += inlineBytes(call);
    }
    if (2 * this.taken > this.backlog.length) [this.backlog, this.taken] = [this.backlog.slice(this.taken), 0];
    // An idle pool does not keep the program from ending.
    if (open.size > 0 || !this.info || this.isClosing) this.socket.ref();
    else this.socket.unref();
  }

  private nextId(): number {
    this.lastId = (this.lastId % 0xffffffff) + 1;
    return this.lastId;
  }

  private pump(transfer: number, id: number, count: number): void {
    const [args, from = 0] = [this.open.get(id)?.args, this.transfers.get(transfer)];
    const piece = args?.subarray(from, from + count);
    if (piece?.length && from + count < (args?.length ?? 0)) this.transfers.set(transfer, from + count);
    else this.transfers.delete(transfer);
    if (!piece?.length) return;
    this.batch.add(wire.header(frame.data, transfer, 0, piece.length));
    this.batch.add(piece);
  }

  private finish(): void {
    this.isOver = true;
    const [sent, unsent] = [[...this.open.values()], this.backlog.slice(this.taken)];
    const wasCut = !this.end && !this.isClosing;
    const error = wasCut
      ? new CallError("lost", "The server stopped, and the call with it. To have such calls run again, set retries.")
      : (this.error ?? new CallError("cancelled", "The pool was closed."));
    const again = new Set(
      wasCut ? [...sent.filter(({ retries, hasYielded }) => retries && !hasYielded), ...unsent] : [],
    );
    for (const call of sent) call.retries = Math.max(0, (call.retries ?? 0) - 1);
    for (const call of [...sent, ...unsent]) if (!again.has(call)) call.onFailure(error);
    if (again.size > 0) this.owner.resubmit([...again]);
  }
}
