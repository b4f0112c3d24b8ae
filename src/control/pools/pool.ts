import type { SkyliftError } from "../../base/errors.js";
import { Signal } from "../../base/signal.js";
import { fitOn } from "../../plan/fit.js";
import type { Placement } from "../../plan/placement.js";
import type { PoolRecord } from "../../state/managed-records.js";
import type { JobRecord } from "../../state/records.js";
import type { Cluster } from "../clusters/cluster.js";
import { newCluster, newJob } from "../clusters/records.js";
import { fitSpec } from "../jobs/layout.js";
import type { Manager } from "../managed/manager.js";
import type { Ticket } from "../managed/scheduler.js";
import { Setbacks } from "../managed/setbacks.js";
import { isOnItsWayOut } from "../managed/venue.js";
import { Reconciler } from "../reconciler.js";
import { scale, type WorkerView } from "./scale.js";
import type { Seat } from "./seat.js";

/** A cluster of a pool. Its first job is its `setup`, and is named for the pool's version. */
export interface Worker {
  cluster: Cluster;
  setup: JobRecord;
  version: number;
  seats: Set<Seat>;
  idleSince: number;
}

/** Keeps a pool's workers at the number wanted, and seats the jobs that wait on them. */
export class Pool {
  /** Fires after each step. */
  readonly changed = new Signal();
  readonly workers = new Map<string, Worker>();
  /** In the order in which they are to be seated. */
  readonly waiting: Seat[] = [];
  /** Every unfinished job's. */
  readonly seats = new Set<Seat>();
  private readonly reconciler: Reconciler;
  private isStarted = false;
  private ticket: Ticket | undefined;
  private readonly setbacks: Setbacks;
  private backlogSince: number | undefined;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly manager: Manager,
    readonly record: PoolRecord,
  ) {
    this.setbacks = new Setbacks(manager.fleet.context.clock);
    this.reconciler = new Reconciler(
      manager.fleet.context,
      () => this.step(),
      () => this.changed.notify(),
    );
  }

  get key(): string {
    return `pool:${this.record.id}`;
  }

  get obstacle(): string | undefined {
    const { failure } = this.record;
    return (
      failure?.reason ??
      this.reconciler.problem ??
      (this.ticket && this.manager.scheduler.obstacle(this.ticket)) ??
      this.setbacks.reason ??
      (this.record.policy.max === 0 ? "its pool is set to 0 workers" : undefined)
    );
  }

  /** Finds the workers that an earlier server left. */
  async load(): Promise<void> {
    const { fleet } = this.manager;
    for (const cluster of fleet.ownedBy(this.key)) {
      const setup =
        cluster.queue.gangs.get(1)?.job ??
        (await fleet.context.store.findJob({ clusterId: cluster.record.id, number: 1 }));
      if (setup) this.enrol(cluster, setup);
    }
  }

  /** Until then it does nothing, since it would take the workers of jobs that are yet to be resumed for idle. */
  start(): void {
    this.isStarted = true;
    this.poke();
  }

  poke(): void {
    if (this.isStarted) this.reconciler.poke();
  }

  isReady({ cluster: { record, links }, setup }: Worker): boolean {
    return (
      record.goal === "up" && setup.status === "SUCCEEDED" && !links.some((link) => link.trouble ?? link.writtenOff)
    );
  }

  async update(change: Partial<PoolRecord>): Promise<void> {
    await this.manager.fleet.context.store.managed.updatePool(this.record, change);
    this.setbacks.clear();
    this.withdraw();
    this.poke();
  }

  private enrol(cluster: Cluster, setup: JobRecord): void {
    const version = Number(setup.name?.replace(/\D/g, ""));
    const idleSince = this.manager.fleet.context.clock.now();
    this.workers.set(cluster.record.id, { cluster, setup, version, seats: new Set(), idleSince });
    cluster.queue.gangs.get(setup.number)?.changed.listen(() => {
      if (setup.status === "SUCCEEDED") this.setbacks.clear();
      if (setup.endedAt !== null) this.poke();
    });
  }

  private async step(): Promise<void> {
    const { fleet } = this.manager;
    const { clock, store } = fleet.context;
    const { record } = this;
    this.cancelTimer?.();
    for (const worker of [...this.workers.values()]) await this.inspect(worker);
    const live = [...this.workers.values()].filter(({ cluster }) => cluster.record.goal === "up");
    if (record.closedAt !== null) {
      this.withdraw();
      for (const seat of this.seats) await seat.job.cancel(record.sweepId === null ? "its pool was taken down" : null);
      for (const worker of live) if (worker.seats.size === 0) await fleet.release(worker.cluster, "down");
      if (this.seats.size === 0 && !fleet.ownedBy(this.key).some(isOnItsWayOut)) {
        const { frozen } = record;
        await store.managed.updatePool(record, { endedAt: clock.now(), frozen: null, sealedSecrets: null });
        this.reconciler.stop();
        void this.manager.freezer.release(frozen);
      }
      return this.changed.notify();
    }

    this.seat(live);
    const now = clock.now();
    this.backlogSince = this.waiting.length >= record.policy.threshold ? (this.backlogSince ?? now) : undefined;
    const views = live.map(
      (worker): WorkerView => ({
        isCurrent: worker.version === record.version,
        isReady: worker.setup.status === "SUCCEEDED",
        idleSince: worker.seats.size === 0 ? worker.idleSince : undefined,
      }),
    );
    const isRefused = this.ticket !== undefined && this.manager.scheduler.obstacle(this.ticket) !== undefined;
    const { grow, drop, wakeAt } = scale(record.policy, views, {
      waiting: this.waiting.length,
      backlogSince: this.backlogSince,
      isRefused,
      now,
    });
    for (const at of drop) await fleet.release((live[at] as Worker).cluster, "down");
    const pauseUntil = this.setbacks.until;
    if (grow && !record.failure && pauseUntil <= now) this.ask();
    else this.withdraw();
    const next = Math.min(wakeAt ?? Infinity, pauseUntil > now ? pauseUntil : Infinity);
    if (next < Infinity) this.cancelTimer = clock.after(next - now, () => this.poke());
    if (record.failure && live.length === 0) for (const seat of [...this.waiting]) seat.fail(record.failure);
    this.changed.notify();
  }

  /** Gives up a worker that cannot be used. */
  private async inspect(worker: Worker): Promise<void> {
    const { fleet, scheduler } = this.manager;
    const { cluster, setup, seats, version } = worker;
    const { goal, endedAt, held } = cluster.record;
    const hasFailed = setup.endedAt !== null && setup.status !== "SUCCEEDED";
    const isOwnFault =
      hasFailed &&
      setup.status !== "CANCELLED" &&
      !setup.outcome?.lostNodes &&
      !cluster.failure &&
      cluster.record.wasUp === 1;
    if (isOwnFault && version === this.record.version && !this.record.failure) {
      const reason = `its workers cannot be set up: ${setup.outcome?.reason}. See \`skylift logs ${cluster.record.name} 1\``;
      await this.update({
        failure: { status: setup.status === "FAILED_SETUP" ? "FAILED_SETUP" : "FAILED_PRECHECKS", reason },
      });
    }
    const isSilent = cluster.links.some((link) => link.writtenOff ?? link.isOverdue);
    if (seats.size === 0 && (hasFailed || isSilent || goal === "stopped")) await fleet.release(cluster, "discarded");
    if (seats.size === 0 && isSilent)
      for (const link of cluster.links) if (link.isOverdue && !link.writtenOff) link.writeOff(link.silence);
    // An idle worker that went silent is dialled until it answers or is given up.
    if (goal === "up") for (const link of cluster.links) if (link.trouble) link.want();
    if (goal === "up" || (endedAt === null && held === null && !cluster.failure)) return;
    this.workers.delete(cluster.record.id);
    if (!cluster.failure) return;
    scheduler.distrust();
    if (this.setbacks.add(cluster.failure))
      await this.update({ failure: { status: "FAILED_NO_RESOURCE", reason: cluster.failure.message } });
  }

  /** Strictly in order. While there are workers of the present version, only they take jobs. */
  private seat(live: Worker[]): void {
    const ready = live.filter((worker) => this.isReady(worker));
    const current = ready.filter(({ version }) => version === this.record.version);
    for (let seat = this.waiting[0]; seat; seat = this.waiting[0]) {
      const able = (current.length > 0 ? current : ready).filter((worker) => seat.fits(worker));
      const [worker] = able.sort((a, b) => a.seats.size - b.seats.size);
      if (!worker) return;
      seat.take(worker);
    }
  }

  private ask(): void {
    if (this.ticket) return;
    const { recipe, priority, version } = this.record;
    const nodes = [...this.workers.values()].flatMap(({ cluster }) =>
      cluster.record.goal === "up" ? cluster.nodes : [],
    );
    // A client that asked for several nodes expects as many machines, near each other.
    const beside = this.record.policy.lease &&
      nodes[0] && { infra: nodes[0].offer.infra, machines: nodes.map(({ offer }) => offer.machine) };
    const ticket: Ticket = {
      priority,
      order: Number.MAX_SAFE_INTEGER,
      needs: [{ ...recipe, beside }],
      grant: async ([placement]) => {
        if (placement) await this.launch(placement, recipe, version);
        if (this.ticket === ticket) this.ticket = undefined;
        this.poke();
      },
      refuse: ({ code, message }: SkyliftError) => {
        if (code !== "invalid") return this.poke();
        this.reconciler.background("refusal", () =>
          this.update({ failure: { status: "FAILED_NO_RESOURCE", reason: message } }),
        );
      },
    };
    this.ticket = ticket;
    this.manager.scheduler.add(ticket);
  }

  private withdraw(): void {
    if (this.ticket) this.manager.scheduler.remove(this.ticket);
    this.ticket = undefined;
  }

  private async launch(placement: Placement, recipe: PoolRecord["recipe"], version: number): Promise<void> {
    const { fleet } = this.manager;
    const { context } = fleet;
    const { workspace, name: pool, sweepId, sealedSecrets } = this.record;
    const stem = sweepId === null ? pool : `sweep-${sweepId}`;
    let number = 1;
    while (fleet.find(workspace, `${stem}-${number}`)) number++;
    const { record, nodes } = newCluster(context, this.record, placement, {
      name: `${stem}-${number}`,
      manager: this.key,
    });
    const spec = { ...fitSpec(recipe.spec, fitOn(recipe, { record, nodes }), nodes), attempt: 1 };
    const setup = newJob(context, this.record, {
      clusterId: record.id,
      number: 1,
      requestId: `worker/${record.id}`,
      name: `setup-v${version}`,
      spec,
      sealedSecrets,
    });
    await context.store.insertCluster(record, nodes, setup);
    const cluster = fleet.adopt(record, nodes, [setup]);
    this.enrol(cluster, setup);
    // The pool may have been closed meanwhile.
    if (this.record.closedAt !== null) await fleet.release(cluster, "discarded");
  }
}
