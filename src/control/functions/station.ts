import { SkyliftError } from "../../base/errors.js";
import { frame, pack } from "../../protocol/frames.js";
import type { CallFailure } from "../../protocol/session.js";
import type { JobRecord } from "../../state/records.js";
import type { Cluster } from "../clusters/cluster.js";
import { gangNodes, layoutOf } from "../jobs/layout.js";
import type { Dispatcher } from "./dispatcher.js";
import type { Posting } from "./posting.js";
import { Slot } from "./slot.js";

export interface StationHost {
  readonly dispatcher: Dispatcher;
  /** Shows a job's output to the client. Its nodes are numbered from `firstNode`. */
  follow(cluster: Cluster, job: JobRecord, firstNode: number): void;
  onLoss(failure: CallFailure): void;
  onFailure(station: Station, error: SkyliftError): void;
}

// A worker whose exit handlers hang must not keep its node.
const exitMs = 10_000;

/** One job of function workers, through all of its attempts, as slots. */
export class Station {
  readonly slots: Slot[] = [];
  /** Those of the present attempt. */
  active: Slot[] = [];
  readonly madeAt = performance.now();
  private attempt: { job: JobRecord; isAttached: boolean; isOver: boolean } | undefined;
  private isRetiring = false;

  constructor(
    private readonly host: StationHost,
    private readonly posting: Posting,
    readonly firstNode: number,
  ) {
    posting.changed.listen(() => this.update());
    this.update();
  }

  get isReady(): boolean {
    return this.active.length > 0 && this.active.every(({ worker }) => worker !== undefined);
  }

  /** Since when it has had no call. */
  get idleSince(): number {
    const isBusy = this.slots.some(({ sent, pinned }) => sent.length + pinned.length > 0);
    return isBusy ? Infinity : Math.max(this.madeAt, ...this.slots.map(({ since }) => since));
  }

  /** Has the workers exit, so that the job succeeds and its files are stored. Gives why it did not, if they had begun. */
  async retire(): Promise<string | undefined> {
    const { posting, active } = this;
    this.isRetiring = true;
    for (const slot of this.slots) this.host.dispatcher.remove(slot);
    const mayFinish = this.isReady && !active.some(({ isCutOff }) => isCutOff);
    const told = new WeakSet<object>();
    for (const deadline = Date.now() + exitMs; mayFinish && !posting.end && this.attempt?.isOver === false; ) {
      // One that is being replaced is told once it is there.
      for (const { line } of active) {
        if (line && !told.has(line)) line.send(pack(frame.close));
        if (line) told.add(line);
      }
      const isStuck = Date.now() > deadline && active.some((slot) => slot.isConnected || slot.isCutOff);
      if (isStuck) break;
      await posting.changed.until(() => posting.end, AbortSignal.timeout(20)).catch(() => {});
    }
    if (this.attempt?.job.status !== "SUCCEEDED") await posting.cancel();
    else await posting.changed.until(() => posting.end);
    this.detach({ kind: "cancelled", message: "The pool was closed." });
    return mayFinish && this.attempt?.job.status === "FAILED"
      ? (this.attempt.job.outcome?.reason ?? undefined)
      : undefined;
  }

  private update(): void {
    const { current, end } = this.posting;
    const { attempt } = this;
    if (attempt && !attempt.isOver && attempt.job.endedAt !== null) {
      attempt.isOver = true;
      const reason = attempt.job.outcome?.reason ?? "its job was cancelled";
      if (attempt.isAttached) this.detach({ kind: "lost", message: `The call's node has gone: ${reason}.` });
    }
    if (end && !this.isRetiring) this.host.onFailure(this, new SkyliftError(end.code, end.message));
    if (end || !current || this.isRetiring) return;
    if (current.job !== attempt?.job) {
      this.attempt = { job: current.job, isAttached: false, isOver: false };
      this.host.follow(current.cluster, current.job, this.firstNode);
    }
    if (current.job.status === "RUNNING" && this.attempt?.isAttached === false) {
      this.attempt.isAttached = true;
      this.attach(current.cluster, current.job);
    }
  }

  private attach({ links }: Cluster, job: JobRecord): void {
    const { dispatcher } = this.host;
    const nodes = gangNodes(job);
    let rank = 0;
    for (const [at, { role, ranks }] of layoutOf(job.spec).entries()) {
      const [node, link] = [this.firstNode + at, links[nodes[at] ?? 0]];
      const hasWorkers = role?.run === undefined && role?.name !== "tensorboard";
      for (let number = 0; hasWorkers && link && number < ranks; number++) {
        const known = this.slots.find((slot) => slot.node === node && slot.number === number);
        const slot = known ?? new Slot(dispatcher, node, number, role);
        if (!known) this.slots.push(slot);
        dispatcher.slots.add(slot);
        this.active.push(slot);
        slot.attach(link, job.number, rank + number, () => job.preemption !== null || job.cancelledAt !== null);
      }
      rank += ranks;
    }
  }

  private detach(failure: CallFailure): void {
    const { active } = this;
    this.active = [];
    for (const slot of active) slot.detach(failure);
    if (!this.isRetiring) this.host.onLoss(failure);
  }
}
