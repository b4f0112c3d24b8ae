import { constants } from "node:os";
import { Mutex, Signal } from "../../base/signal.js";
import { frame, pack } from "../../protocol/frames.js";
import type { Line } from "../../protocol/line.js";
import type { CallFailure, WorkerHello } from "../../protocol/session.js";
import type { Role } from "../../task/roles.js";
import type { Link } from "../nodes/link.js";
import type { Call, Outcome } from "./call.js";
import { type Worker, WorkerLink, type WorkerOwner } from "./worker-link.js";

export interface SlotHost {
  /** The call is now the one that its slot runs. */
  onBegin(call: Call): void;
  /** `micros` is how long the worker took. */
  onEnd(call: Call, outcome: Outcome, micros?: number): void;
  /** They were sent, and will never start. */
  onReturned(calls: Call[]): void;
  /** A frame for the client, or the piece of one. */
  onOutput(slot: Slot, type: number, whole: Buffer, call: Call | undefined): void;
  /** It has a new worker, or may have room. */
  onChange(slot: Slot): void;
  onWorker(slot: Slot, replacesOne: boolean): void;
}

// How long a call has to end by itself once it is interrupted.
const interruptMs = 1000;

function describeExit({ last_exit: code, out_of_memory }: WorkerHello): string {
  const signal = Object.entries(constants.signals).find(([, number]) => number + 128 === code)?.[0];
  if (signal !== "SIGKILL") return signal ? `was killed by ${signal}` : `exited with code ${code}`;
  return out_of_memory
    ? "ran out of memory, and was killed by SIGKILL. Ask for more memory or fewer slots"
    : "was killed by SIGKILL, which often means that it ran out of memory";
}

/** A place for one call at a time. It outlasts its worker processes, and the node that they are on. */
export class Slot implements WorkerOwner {
  /** The calls that its worker has. The first is running. */
  readonly sent: Call[] = [];
  /** Parts of broadcasts that wait for it. */
  readonly pinned: Call[] = [];
  /** The definitions that its worker has. */
  readonly defined = new Set<number>();
  /** Its worker has had a part in a broadcast, and may hold on to the other ranks. */
  hasJoined = false;
  /** When it last began a call, or ended one. */
  since = performance.now();
  /** The time that a call and its result spend on the way. */
  roundTripMs = 1;
  private link: WorkerLink | undefined;
  private isLeaving = (): boolean => false;
  private isRevoking = false;
  private isDoomed = false;
  private wasIdle = false;
  private enforcing = 0;
  private readonly mutex = new Mutex();
  private readonly advanced = new Signal();

  /** `number` counts within the node. */
  constructor(
    private readonly host: SlotHost,
    readonly node: number,
    readonly number: number,
    readonly role: Role | undefined,
  ) {}

  get worker(): Worker | undefined {
    return this.link?.worker;
  }

  get line(): Line | undefined {
    return this.worker?.line;
  }

  get ip(): string {
    return this.link?.node.node.machine?.ip ?? "";
  }

  get isConnected(): boolean {
    return this.line?.isConnected ?? false;
  }

  /** Whether its node is out of reach, rather than just its worker. */
  get isCutOff(): boolean {
    return !this.link?.node.agent;
  }

  get takesCalls(): boolean {
    return this.isConnected && !this.isRevoking && !this.isDoomed && this.enforcing === 0 && !this.isLeaving();
  }

  /** `isLeaving` says whether the job is about to end. */
  attach(node: Link, job: number, rank: number, isLeaving: () => boolean): void {
    this.isLeaving = isLeaving;
    this.link = new WorkerLink(node, job, rank, this);
  }

  /** The job has ended, and nobody knows which of the calls had begun. */
  detach(failure: CallFailure): void {
    this.link?.close();
    this.link = undefined;
    for (const call of this.reset()) this.host.onEnd(call, failure);
    this.host.onChange(this);
  }

  send(call: Call): void {
    call.slot = this;
    this.hasJoined ||= call.isBroadcast;
    this.line?.send(call.frame);
    if (this.sent.push(call) > 1) return;
    [this.since, this.wasIdle] = [performance.now(), true];
    this.host.onBegin(call);
  }

  /** Takes back the calls that have not begun, and stops the running one if it has an `ending`. */
  revoke(): void {
    const { link, worker } = this;
    if (!link || !worker) return;
    if (!this.isRevoking) worker.line.send(pack(frame.revoke));
    this.isRevoking = true;
    this.enforcing++;
    void this.mutex
      .run(() => this.enforce(link, worker))
      .finally(() => {
        this.enforcing--;
        this.host.onChange(this);
      });
  }

  /** Has a new worker take over, once the present one has ended its calls. */
  restart(): void {
    const { link, worker } = this;
    if (!link || !worker || this.isDoomed) return;
    this.isDoomed = true;
    void this.advanced
      .until(() => this.sent.length === 0 || this.worker !== worker)
      .then(() => link.signal(worker, "SIGKILL"));
  }

  onWorker(worker: Worker, earlier: Worker | undefined): void {
    const calls = this.reset();
    const isNext = worker.life === (earlier?.life ?? 0) + 1;
    const last = isNext ? calls.findIndex(({ id }) => id === worker.last_call) : calls.length - 1;
    const who = `The worker on node ${this.node}`;
    this.host.onWorker(this, earlier !== undefined);
    this.host.onReturned(calls.splice(last + 1));
    for (const call of calls) {
      const when = call.id === worker.last_call ? "" : " before its result arrived";
      this.host.onEnd(call, { kind: "crashed", message: `${who} ${describeExit(worker)}${when}.` });
    }
  }

  onChange(): void {
    this.host.onChange(this);
  }

  onData(_: number, __: number, piece: Buffer): void {
    this.host.onOutput(this, frame.data, piece, this.sent[0]);
  }

  onFrame(type: number, id: number, value: number, whole: Buffer): void {
    const [call] = this.sent;
    if (type === frame.revoke) {
      this.isRevoking = false;
      this.host.onReturned(this.sent.splice(0));
    } else if (type === frame.result || type === frame.error) {
      if (call?.id !== id) throw new Error("a result out of turn");
      const now = performance.now();
      const wayMs = now - this.since - value / 1000;
      if (this.wasIdle && value < 1e6 && call.size === 0)
        this.roundTripMs = Math.min(wayMs, this.roundTripMs * 1.5 + 0.01);
      [this.since, this.wasIdle] = [now, false];
      this.sent.shift();
      this.host.onEnd(call, whole, value);
      if (this.sent[0]) this.host.onBegin(this.sent[0]);
    } else this.host.onOutput(this, type, whole, call);
    if (this.enforcing > 0 || this.isDoomed) this.advanced.notify();
    this.host.onChange(this);
  }

  private reset(): Call[] {
    [this.isRevoking, this.isDoomed, this.hasJoined] = [false, false, false];
    this.defined.clear();
    this.advanced.notify();
    return this.sent.splice(0);
  }

  private async enforce(link: WorkerLink, worker: Worker): Promise<void> {
    // A worker looks for a revoke before each call. So past the barrier, only the first can have begun.
    await link.barrier(worker);
    if (this.worker !== worker) return;
    this.host.onReturned(this.sent.splice(1));
    const [call] = this.sent;
    const isOver = (): boolean => this.worker !== worker || this.sent[0] !== call;
    if (!call?.ending) return;
    worker.line.send(pack(frame.cancel, call.id));
    if (worker.interruptible) await link.signal(worker, "SIGINT");
    // Where only a kill stops a call, a generator still gets the chance to close.
    const patienceMs = worker.interruptible || call.hasYielded ? interruptMs : 0;
    await this.advanced.until(isOver, AbortSignal.timeout(patienceMs)).catch(() => {});
    if (isOver()) return;
    this.isDoomed = true;
    await link.signal(worker, "SIGKILL");
  }
}
