import { fitOn } from "../../plan/fit.js";
import type { Demand } from "../../protocol/agent.js";
import type { PoolRecord, TaskPlan } from "../../state/managed-records.js";
import type { Cluster } from "../clusters/cluster.js";
import type { ManagedJob } from "../managed/job.js";
import type { Manager } from "../managed/manager.js";
import type { Venue } from "../managed/venue.js";
import type { Pool, Worker } from "./pool.js";

const slack = 1e-9;

/** A managed job's place on a worker of a pool. */
export class Seat implements Venue {
  failure: Venue["failure"];
  private worker: Worker | undefined;
  private isWaiting = false;

  /** Without a pool, it has been taken down. */
  constructor(
    private readonly manager: Manager,
    private readonly pool: Pool | undefined,
    readonly job: ManagedJob,
  ) {
    if (!pool) this.failure = { status: "FAILED_PRECHECKS", reason: "its pool has been taken down" };
    pool?.seats.add(this);
    const last = job.record.tasks[0]?.attempts.at(-1);
    this.worker = last?.end === undefined ? pool?.workers.get(last?.clusterId ?? "") : undefined;
    this.worker?.seats.add(this);
  }

  get obstacle(): string | undefined {
    return this.isWaiting && this.pool?.workers.size === 0 ? this.pool.obstacle : undefined;
  }

  get isStarting(): boolean {
    return this.worker !== undefined;
  }

  /** A job shares a worker only if it says what it needs of one, and brings no files that would replace the others'. */
  fits(worker: Worker): boolean {
    if (worker.seats.size === 0) return true;
    const demands = [this, ...worker.seats].map((seat) => seat.shareOf(worker));
    const total = (kind: keyof Demand): number =>
      demands.reduce((sum, demand) => sum + (demand?.[kind] ?? Infinity), 0);
    const { cpus = 0, gpus = [] } = worker.cluster.nodes[0]?.capacity ?? {};
    return total("cpus") <= cpus + slack && total("gpus") <= gpus.reduce((sum, { share }) => sum + share, slack);
  }

  take(worker: Worker): void {
    this.stopWaiting();
    this.worker = worker;
    worker.seats.add(this);
    this.job.poke();
  }

  fail(failure: NonNullable<PoolRecord["failure"]>): void {
    this.stopWaiting();
    this.failure = failure as Venue["failure"];
    this.job.poke();
  }

  async acquire(): Promise<Cluster | undefined> {
    const { pool, worker } = this;
    if (worker && pool?.isReady(worker)) return worker.cluster;
    this.leave();
    if (!pool || this.isWaiting || this.failure) return undefined;
    const { priority, id } = this.job.record;
    const isAhead = ({ job: { record } }: Seat): boolean => (record.priority - priority || id - record.id) > 0;
    pool.waiting.splice(pool.waiting.findLastIndex(isAhead) + 1, 0, this);
    this.isWaiting = true;
    pool.poke();
    return undefined;
  }

  async vacate(cluster: Cluster | undefined, lostNodes: boolean): Promise<void> {
    if (lostNodes) this.manager.scheduler.distrust();
    if (lostNodes && cluster) await this.manager.fleet.release(cluster, "discarded");
    this.leave();
  }

  async release(): Promise<boolean> {
    this.stopWaiting();
    this.leave();
    this.pool?.seats.delete(this);
    this.pool?.poke();
    return true;
  }

  private shareOf({ cluster }: Worker): Demand | undefined {
    const plan = this.job.record.plan.tasks[0] as TaskPlan;
    const isSized = plan.resources.options.every(({ cpus, accelerator }) => cpus ?? accelerator);
    if (!isSized || plan.spec.uploads.length > 0 || this.job.record.sweepId !== null) return undefined;
    try {
      return fitOn(plan, cluster).demand;
    } catch {
      // It fails with the reason once it has a worker to itself.
      return undefined;
    }
  }

  private stopWaiting(): void {
    if (this.isWaiting) this.pool?.waiting.splice(this.pool.waiting.indexOf(this), 1);
    this.isWaiting = false;
  }

  private leave(): void {
    if (!this.worker) return;
    this.worker.seats.delete(this);
    this.worker.idleSince = this.manager.fleet.context.clock.now();
    this.worker = undefined;
    this.pool?.poke();
  }
}
