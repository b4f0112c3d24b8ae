import type { Clock } from "../../base/clock.js";
import { asPart, type CallHead, frame, pack } from "../../protocol/frames.js";
import type { CallFailure } from "../../protocol/session.js";
import { type Call, isFailure, isMishap, type Outcome } from "./call.js";
import type { Client } from "./client.js";
import type { Dispatcher } from "./dispatcher.js";
import type { Slot } from "./slot.js";

export interface BroadcastHost {
  client: Client;
  dispatcher: Dispatcher;
  clock: Clock;
  /** Its parts work together, so one's failure would leave the others waiting for ever. */
  isGang: boolean;
  /** Sends a part's outcome to the client. */
  report(id: number, index: number, outcome: Outcome): void;
  /** It has ended, or with `again` is to be started once more. */
  onEnd(broadcast: Broadcast, again: boolean): void;
}

// When a rank crashes, the others' errors for want of it often arrive first.
const blameMs = 300;
const stopped: CallFailure = { kind: "cancelled", message: "Another rank failed." };
const dismissed: CallFailure = { kind: "dismissed", message: "The other roles have ended." };

/** One call on many slots. The first failure is the whole call's, and stops the other parts. */
export class Broadcast {
  private parts: Call[] = [];
  private open = 0;
  private setbacks: { index: number; outcome: Outcome }[] = [];
  private ending: CallFailure | undefined;
  private timers: (() => void)[] = [];

  constructor(
    private readonly host: BroadcastHost,
    readonly id: number,
    private readonly head: CallHead,
    private readonly whole: Buffer,
  ) {}

  get isStarted(): boolean {
    return this.parts.length > 0;
  }

  start(targets: Slot[]): void {
    const { client, dispatcher, isGang } = this.host;
    const { id, head } = this;
    client.send(pack(frame.fanout, id, targets.length));
    this.open = targets.length;
    this.parts = targets.map((slot, index) => ({
      ...head,
      ...{ id, index, pinnedTo: slot, frame: asPart(this.whole, index, targets.length) },
      retries: isGang ? 0 : head.retries,
      onSettled: (outcome) => this.onSettled(index, outcome),
    }));
    for (const part of this.parts) dispatcher.submit(part);
  }

  stop(ending: CallFailure): void {
    this.ending ??= ending;
    if (this.isStarted) this.stopParts(ending);
    else this.finish();
  }

  /** A node has gone, with the parts that had yet to be sent there. */
  fail(failure: CallFailure): void {
    if (this.host.isGang) this.stopParts(failure);
  }

  private stopParts(ending: CallFailure): void {
    for (const part of this.parts) this.host.dispatcher.stop(part, ending);
  }

  private onSettled(index: number, outcome: Outcome): void {
    const { host, parts } = this;
    const isGood = isFailure(outcome) ? outcome === dismissed : outcome[4] === frame.result;
    if (isGood) host.report(this.id, index, outcome);
    else if (outcome !== stopped && this.setbacks.push({ index, outcome }) === 1) this.blameLater();
    if (--this.open === 0) this.finish();
    else if (isGood) this.dismissRest(parts[index]);
  }

  /** Once the chief and the workers have ended, each other role gets its grace period. */
  private dismissRest(ended: Call | undefined): void {
    const { host, parts } = this;
    const isLead = (part: Call | undefined): boolean => part?.pinnedTo?.role?.graceMs === undefined;
    if (!isLead(ended) || parts.some((part) => isLead(part) && !part.isSettled)) return;
    for (const part of parts.filter(({ isSettled }) => !isSettled)) {
      this.timers.push(
        host.clock.after(part.pinnedTo?.role?.graceMs ?? 0, () => host.dispatcher.stop(part, dismissed)),
      );
    }
  }

  private blameLater(): void {
    const { clock, isGang } = this.host;
    const blame = (): void => {
      // A part whose worker has gone silent is the likelier cause, and its fate will soon be known.
      const isInDoubt = isGang && this.parts.some((part) => part.slot && !part.isSettled && !part.slot.isConnected);
      if (isInDoubt && !this.setbacks.some(({ outcome }) => isFailure(outcome))) this.blameLater();
      else this.stopParts(stopped);
    };
    this.timers.push(clock.after(isGang ? blameMs : 0, blame));
  }

  private finish(): void {
    const { host, head, parts, setbacks } = this;
    for (const cancel of this.timers) cancel();
    [this.parts, this.setbacks, this.timers] = [[], [], []];
    // Their process group is of no use once one has left it in the middle of something.
    if (host.isGang && parts.some(({ ending }) => ending)) {
      for (const { pinnedTo } of parts) if (pinnedTo?.hasJoined) pinnedTo.restart();
    }
    const { index = 0, outcome = this.ending } =
      setbacks.find((setback) => isMishap(setback.outcome)) ?? setbacks[0] ?? {};
    const again = host.isGang && !this.ending && outcome !== undefined && isMishap(outcome) && head.retries-- > 0;
    if (again) host.client.notice(`${(outcome as CallFailure).message} The call is tried again on every rank.`);
    else if (outcome) host.report(this.id, index, this.ending ?? outcome);
    host.onEnd(this, again);
  }
}
