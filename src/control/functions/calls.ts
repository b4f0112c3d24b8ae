import type { Clock } from "../../base/clock.js";
import { SkyliftError } from "../../base/errors.js";
import { Signal } from "../../base/signal.js";
import { frame, maxOpenBytes, maxOpenCalls, packJson, readCallHead } from "../../protocol/frames.js";
import type { CallFailure } from "../../protocol/session.js";
import { Broadcast, type BroadcastHost } from "./broadcast.js";
import { type Call, isFailure, type Outcome } from "./call.js";
import type { Client } from "./client.js";
import { Dispatcher } from "./dispatcher.js";
import type { Slot } from "./slot.js";

const cancelled: CallFailure = { kind: "cancelled", message: "The call was cancelled." };

/** A session's open calls and broadcasts, as its client's frames make and end them. */
export class Calls implements BroadcastHost {
  readonly dispatcher: Dispatcher;
  /** Fires when the last open call has ended. */
  readonly emptied = new Signal();
  private readonly open = new Map<number, { item: Call | Broadcast; bytes: number }>();
  private readonly broadcasts = new Set<Broadcast>();
  private openBytes = 0;

  /** `targets` gives the slots for a broadcast, once enough of them are there. */
  constructor(
    readonly client: Client,
    readonly clock: Clock,
    readonly isGang: boolean,
    private readonly targets: () => Slot[] | undefined,
  ) {
    this.dispatcher = new Dispatcher(client, clock);
  }

  get isEmpty(): boolean {
    return this.open.size === 0;
  }

  get hasBroadcasts(): boolean {
    return this.broadcasts.size > 0;
  }

  onFrame(type: number, id: number, value: number, whole: Buffer): void {
    const item = this.open.get(id)?.item;
    if (type === frame.call) this.add(id, whole);
    else if (type === frame.define) this.dispatcher.define(id, whole);
    else if (type === frame.forget) this.dispatcher.forget(id);
    else if (type === frame.answer) this.dispatcher.answer(value, whole);
    else if (type === frame.cancel) item && this.stop(item, cancelled);
    else if (type === frame.more) (item as Call | undefined)?.slot?.line?.send(whole);
    else throw new SkyliftError("invalid", `There is no frame of type ${type}. Upgrade Skylift.`);
  }

  /** The latest first, so that none starts in the room that stopping another makes. */
  stopAll(ending: CallFailure): void {
    for (const { item } of [...this.open.values()].reverse()) this.stop(item, ending);
  }

  /** A job has ended under the session. */
  onLoss(failure: CallFailure): void {
    for (const broadcast of [...this.broadcasts]) broadcast.fail(failure);
  }

  /** A gang's go one at a time, so that all its ranks are always in the same one. */
  startBroadcasts(): void {
    for (const broadcast of this.broadcasts) {
      const targets = broadcast.isStarted ? undefined : this.targets();
      if (targets) broadcast.start(targets);
      if (this.isGang) return;
    }
  }

  report(id: number, index: number, outcome: Outcome): void {
    this.client.send(isFailure(outcome) ? packJson(frame.failed, outcome, id, index) : outcome);
  }

  onEnd(broadcast: Broadcast, again: boolean): void {
    if (!again) {
      this.broadcasts.delete(broadcast);
      this.close(broadcast.id);
    }
    // After whatever ended it has been dealt with on every slot.
    process.nextTick(() => this.startBroadcasts());
  }

  private add(id: number, whole: Buffer): void {
    // A client frees a broadcast's place a moment before the server does.
    if (this.open.has(id) || this.open.size >= 2 * maxOpenCalls || this.openBytes > 2 * maxOpenBytes) {
      throw new SkyliftError("invalid", `A client may have ${maxOpenCalls} calls open, each with an id of its own.`);
    }
    const head = readCallHead(whole);
    const onSettled = (outcome: Outcome): void => {
      this.report(id, 0, outcome);
      this.close(id);
    };
    const item = head.isBroadcast
      ? new Broadcast(this, id, head, whole)
      : Object.assign(head, { id, frame: whole, onSettled });
    this.open.set(id, { item, bytes: whole.length });
    this.openBytes += whole.length;
    if (item instanceof Broadcast) {
      this.broadcasts.add(item);
      this.startBroadcasts();
    } else this.dispatcher.submit(item);
  }

  private stop(item: Call | Broadcast, ending: CallFailure): void {
    if (item instanceof Broadcast) item.stop(ending);
    else this.dispatcher.stop(item, ending);
  }

  private close(id: number): void {
    this.openBytes -= this.open.get(id)?.bytes ?? 0;
    this.open.delete(id);
    if (this.open.size === 0) this.emptied.notify();
  }
}
