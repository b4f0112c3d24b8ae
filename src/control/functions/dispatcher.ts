import type { Clock } from "../../base/clock.js";
import { formatDuration } from "../../base/format.js";
import { frame, maxInlineBytes, pack, withValue } from "../../protocol/frames.js";
import type { CallFailure } from "../../protocol/session.js";
import { type Call, isFailure, isMishap, type Outcome } from "./call.js";
import { type Client, outputId } from "./client.js";
import type { Slot, SlotHost } from "./slot.js";
import { Transfers } from "./transfers.js";

const maxDepth = 256;
// Short calls are sent far enough ahead that a worker has this much to do.
const minAheadMs = 4;
const stealAfterMs = 10;

/** How many calls a slot should have at once, so that it never waits for the next. A long call loses nothing by waiting. */
function depthFor(durationMs: number | undefined, roundTripMs: number): number {
  if (durationMs === undefined || durationMs > 100 * roundTripMs) return 1;
  return Math.min(maxDepth, 1 + Math.ceil(Math.max(minAheadMs, 2 * roundTripMs) / durationMs));
}

/** Hands a session's calls to its slots, and passes what comes back to the client. */
export class Dispatcher implements SlotHost {
  readonly slots = new Set<Slot>();
  /** Called when a slot has a new worker, or has been connected or cut off. */
  onSlots: (replaced?: Slot) => void = () => {};
  private readonly connected = new Set<Slot>();
  /** The longest idle first, which takes the nodes in turn. */
  private readonly idle = new Set<Slot>();
  private readonly definitions = new Map<number, { frame: Buffer; durationMs?: number }>();
  private readonly transfers: Transfers;
  private queue: Call[] = [];
  private taken = 0;
  /** These go before the queue, the last first. */
  private readonly returned: Call[] = [];
  private isFeeding = false;
  private hasSentAhead = false;
  private cancelSteal: (() => void) | undefined;

  constructor(
    private readonly client: Client,
    private readonly clock: Clock,
  ) {
    this.transfers = new Transfers(client);
    client.onRelief = () => {
      for (const { line } of this.slots) {
        if (line) line.isPaused = false;
        line?.acknowledge();
      }
    };
  }

  /** The calls that have not begun. */
  get backlog(): number {
    let count = 0;
    for (let at = this.taken; at < this.queue.length; at++) count += Number(!this.queue[at]?.isSettled);
    for (const { sent } of this.slots) count += Math.max(0, sent.length - 1);
    return count + this.returned.length;
  }

  define(id: number, whole: Buffer): void {
    this.definitions.set(id, { frame: Buffer.from(whole) });
  }

  /** No open call may need it. */
  forget(id: number): void {
    this.definitions.delete(id);
    for (const slot of this.slots) if (slot.defined.delete(id)) slot.line?.send(pack(frame.forget, id));
  }

  submit(call: Call): void {
    (call.pinnedTo?.pinned ?? this.queue).push(call);
    if (call.pinnedTo && call.pinnedTo.sent.length > 1) call.pinnedTo.revoke();
    this.feedSoon();
  }

  /** Its caller hears once it has stopped, or at once if its node cannot be told. */
  stop(call: Call, ending: CallFailure): void {
    if (call.isSettled || call.ending) return;
    call.ending = ending;
    this.transfers.stop(call);
    call.slot?.revoke();
    if (!call.slot || call.slot.isCutOff) this.settle(call, ending);
  }

  passArguments(transfer: number, piece: Buffer): void {
    this.transfers.pass(transfer, piece);
  }

  answer(slotId: number, whole: Buffer): void {
    for (const slot of this.slots) if (outputId(slot.node, slot.number) === slotId) slot.line?.send(whole);
  }

  remove(slot: Slot): void {
    for (const set of [this.slots, this.idle, this.connected]) set.delete(slot);
  }

  onBegin(call: Call): void {
    if (call.timeoutMs === 0) return;
    const message = `The call was stopped at its timeout of ${formatDuration(call.timeoutMs)}.`;
    call.cancelTimer = this.clock.after(call.timeoutMs, () => this.stop(call, { kind: "timeout", message }));
  }

  onEnd(call: Call, outcome: Outcome, micros?: number): void {
    this.release(call);
    const definition = micros === undefined ? undefined : this.definitions.get(call.fn);
    if (definition) {
      // Quick to learn that calls have become slow.
      const ms = (micros as number) / 1000;
      definition.durationMs = Math.max(0.001, ms / 2, 0.8 * (definition.durationMs ?? ms) + 0.2 * ms);
    }
    if (!call.ending && isMishap(outcome) && call.retries > 0 && !call.hasYielded) {
      call.retries--;
      this.client.notice(`${(outcome as CallFailure).message} The call is tried again.`);
      this.onReturned([call]);
    } else this.settle(call, call.ending ?? outcome);
  }

  onReturned(calls: Call[]): void {
    for (const call of calls.reverse()) {
      this.release(call);
      if (call.ending) this.settle(call, call.ending);
      else if (call.pinnedTo) call.pinnedTo.pinned.unshift(call);
      else this.returned.push(call);
    }
    if (calls.length > 0) this.feedSoon();
  }

  onOutput(slot: Slot, type: number, whole: Buffer, call: Call | undefined): void {
    const { client } = this;
    if (slot.line) slot.line.isPaused = client.isCongested;
    if (type === frame.print) {
      whole.writeUInt32LE(outputId(slot.node, slot.number), 8);
      client.send(whole);
    } else if (type === frame.ask) client.send(withValue(whole, outputId(slot.node, slot.number)));
    else if (call && !call.ending) {
      call.hasYielded ||= type === frame.item;
      if (type === frame.data) client.sendPiece(type, call.id, call.index, whole);
      else client.send(withValue(whole, call.index));
    }
  }

  onWorker(slot: Slot, replacesOne: boolean): void {
    this.onSlots(replacesOne ? slot : undefined);
  }

  onChange(slot: Slot): void {
    if (!this.slots.has(slot)) return;
    if (slot.isConnected !== this.connected.has(slot)) {
      if (!this.connected.delete(slot)) this.connected.add(slot);
      for (const call of slot.isCutOff ? slot.sent : []) if (call.ending) this.settle(call, call.ending);
      this.onSlots();
    }
    if (slot.sent[0]?.size) this.transfers.pull(slot.sent[0]);
    this.feed(slot, maxDepth);
  }

  private settle(call: Call, outcome: Outcome): void {
    if (call.isSettled) return;
    call.isSettled = true;
    call.onSettled(isFailure(outcome) ? outcome : withValue(outcome, call.index));
  }

  private release(call: Call): void {
    call.slot = undefined;
    call.cancelTimer?.();
    if (call.size > 0) this.transfers.stop(call);
  }

  /** After all the calls that arrived together, so that idle slots get theirs before any gets a second. */
  private feedSoon(): void {
    if (this.isFeeding) return;
    this.isFeeding = true;
    process.nextTick(() => {
      this.isFeeding = false;
      for (const slot of this.idle) {
        if (this.next()) this.feed(slot, 1);
        else break;
      }
      for (const slot of this.slots) if (slot.pinned.length > 0 || this.next()) this.feed(slot, maxDepth);
    });
  }

  private next(): Call | undefined {
    while (this.returned.at(-1)?.isSettled) this.returned.pop();
    while (this.queue[this.taken]?.isSettled) this.taken++;
    if (this.taken > 1024 && this.taken * 2 > this.queue.length)
      [this.queue, this.taken] = [this.queue.slice(this.taken), 0];
    return this.returned.at(-1) ?? this.queue[this.taken];
  }

  private feed(slot: Slot, limit: number): void {
    const { sent, pinned } = slot;
    while (pinned[0]?.isSettled) pinned.shift();
    if (!slot.takesCalls) return void this.idle.delete(slot);
    if (pinned[0] && sent.length === 0) this.send(slot, pinned.shift() as Call);
    const takesAny = pinned.length === 0 && slot.role?.graceMs === undefined;
    for (let call = takesAny ? this.next() : undefined; call && sent.length < limit; call = this.next()) {
      if (sent.length > 0 && !this.mayFollow(slot, call)) break;
      if (!this.returned.pop()) this.taken++;
      this.send(slot, call);
    }
    if (sent.length > 0 || !takesAny) this.idle.delete(slot);
    else {
      this.idle.add(slot);
      if (this.hasSentAhead) this.stealSoon();
    }
  }

  /** Behind only its like, and within what the worker's socket holds, so that a revoke always gets through. */
  private mayFollow({ sent, roundTripMs }: Slot, call: Call): boolean {
    const last = sent.at(-1) as Call;
    if (last.fn !== call.fn || last.isBroadcast || call.size > 0 || last.size > 0 || this.idle.size > 0) return false;
    const depth = depthFor(this.definitions.get(call.fn)?.durationMs, roundTripMs);
    return sent.length < depth && Math.max(call.frame.length, last.frame.length) * sent.length <= maxInlineBytes;
  }

  private send(slot: Slot, call: Call): void {
    const definition = this.definitions.get(call.fn);
    if (definition && !slot.defined.has(call.fn)) {
      slot.defined.add(call.fn);
      slot.line?.send(definition.frame);
    }
    this.idle.delete(slot);
    this.hasSentAhead ||= slot.sent.length > 0;
    slot.send(call);
    if (call.size > 0 && slot.line) this.transfers.start(call, slot.line);
  }

  /** A call that was sent ahead may be stuck behind one that turned out slow, while other slots idle. */
  private stealSoon(): void {
    this.cancelSteal ??= this.clock.after(stealAfterMs, () => {
      this.cancelSteal = undefined;
      const ahead = [...this.slots].filter(({ sent }) => sent.length > 1);
      this.hasSentAhead = ahead.length > 0;
      if (this.idle.size === 0 || ahead.length === 0) return;
      for (const slot of ahead) {
        if (slot.takesCalls && performance.now() - slot.since > stealAfterMs / 2 + 2 * slot.roundTripMs) slot.revoke();
      }
      this.stealSoon();
    });
  }
}
