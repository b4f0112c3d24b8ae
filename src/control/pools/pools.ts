import { SkyliftError } from "../../base/errors.js";
import { Mutex, Signal } from "../../base/signal.js";
import { didYouMean } from "../../base/suggest.js";
import { fitOn } from "../../plan/fit.js";
import { checkResourceSupport } from "../../plan/support.js";
import type { PoolInfo, PoolReply, PoolRequest } from "../../protocol/managed.js";
import type { PoolPolicy, PoolRecord, SweepRecord } from "../../state/managed-records.js";
import type { Owned } from "../../state/records.js";
import { nodeWorkdir } from "../../task/sources.js";
import { type Order, readOrders, warningsOf } from "../jobs/order.js";
import { sealSecrets } from "../jobs/staging.js";
import { checkMachines, cook, priorityOf } from "../managed/intake.js";
import type { Manager } from "../managed/manager.js";
import { grantsOf, usesBucket } from "../storage/grants.js";
import { timeOf } from "../views.js";
import { Pool } from "./pool.js";
import { Seat } from "./seat.js";

const poolName = /^[a-zA-Z]([-_.a-zA-Z0-9]{0,58}[a-zA-Z0-9])?$/;

export type NewPool = Omit<PoolRecord, "id" | "version" | "failure" | "createdAt" | "closedAt" | "endedAt">;

/** The delays are SkyPilot's. */
function policyOf({ task }: Order, workers: number | undefined): PoolPolicy {
  const written = task.fields.pool ?? {};
  const min = workers ?? written.min_workers ?? written.workers ?? (written.max_workers === undefined ? 1 : 0);
  return {
    min,
    max: Math.max(min, workers ?? written.max_workers ?? min),
    threshold: written.queue_length_threshold ?? 1,
    upMs: (written.upscale_delay_seconds ?? 300) * 1000,
    downMs: (written.downscale_delay_seconds ?? 1200) * 1000,
  };
}

/** The pools that are not down, sweeps' included, and what users ask of them. */
export class Pools {
  readonly byId = new Map<number, Pool>();
  readonly changed = new Signal();
  private readonly numbering = new Mutex();
  private readonly applying = new Mutex();

  constructor(private readonly manager: Manager) {
    manager.seatFor = (job) => new Seat(manager, this.byId.get(job.record.poolId ?? 0), job);
    manager.fleet.context.stores.users.push((workspace, url) => {
      const uses = ({ record }: Pool): boolean =>
        record.workspace === workspace &&
        record.closedAt === null &&
        usesBucket(grantsOf({ mounts: null }, [record.recipe]), url);
      const user = [...this.byId.values()].find(uses)?.record;
      return user && `${user.sweepId === null ? "pool" : "sweep"} ${user.name}`;
    });
    manager.fleet.listeners.add(({ record: { manager: key } }) => {
      if (key?.startsWith("pool:")) this.byId.get(Number(key.slice("pool:".length)))?.poke();
    });
  }

  /** A pool is looked after for as long as it lasts. */
  get isSettled(): boolean {
    return this.byId.size === 0;
  }

  /** `resumeJobs` seats the jobs that were running, before any pool looks at which workers are idle. */
  async resume(resumeJobs: () => Promise<void>): Promise<void> {
    const pools = (await this.manager.fleet.context.store.managed.livePools()).map((record) => this.adopt(record));
    for (const pool of pools) await pool.load();
    await resumeJobs();
    for (const pool of pools) pool.start();
  }

  list(workspace: string): Pool[] {
    return [...this.byId.values()].filter(({ record }) => record.workspace === workspace && record.sweepId === null);
  }

  get(workspace: string, name: string): Pool {
    const pools = this.list(workspace);
    const pool = pools.find(({ record }) => record.name === name);
    if (pool) return pool;
    const hint = didYouMean(
      name,
      pools.map(({ record }) => record.name),
      `Make it with \`skylift jobs pool apply -p ${name} FILE\`.`,
    );
    throw new SkyliftError("not_found", `There is no pool named ${name}. ${hint}`);
  }

  /** For `jobs launch --pool`. */
  findFor(
    workspace: string,
    name: string,
    { task, problems, request }: Order,
  ): { id: number; config: PoolRecord["recipe"]["config"] } {
    const { record, workers } = this.get(workspace, name);
    if (record.closedAt !== null)
      throw new SkyliftError("conflict", `Pool ${name} is going down. Apply it again when it has gone.`);
    const worker = [...workers.values()].find(({ version }) => version === record.version);
    if (worker) fitOn(task, worker.cluster);
    for (const resources of task.resources.options)
      checkResourceSupport(task, resources, { name: "a pool", honours: ["job_recovery", "priority"] }, problems);
    if (task.fields.workdir && record.recipe.spec.uploads.some(({ destination }) => destination === nodeWorkdir)) {
      problems.warn(
        task.locate(["workdir"]),
        `This workdir replaces pool ${name}'s on the job's worker, and later jobs that bring none will see it.`,
      );
    }
    problems.throwIfAny(request.file);
    return { id: record.id, config: record.recipe.config };
  }

  /** `sweep` is given the pool's id. */
  create(own: NewPool, sweep?: (poolId: number) => SweepRecord): Promise<Pool> {
    const { store, clock } = this.manager.fleet.context;
    const make = async (): Promise<Pool> => {
      const id = (await store.managed.lastId("pools")) + 1;
      const record = { ...own, id, version: 1, failure: null, createdAt: clock.now(), closedAt: null, endedAt: null };
      await store.managed.insertPool(record, sweep?.(id));
      const pool = this.adopt(record);
      pool.start();
      return pool;
    };
    return this.numbering.run(make);
  }

  /** Makes a pool, gives one a new version, or without a task only sets its number of workers. */
  async apply(caller: Owned, { name: given, workers, task, ...request }: PoolRequest): Promise<PoolReply> {
    const { manager } = this;
    const { context } = manager.fleet;
    if (task === undefined) {
      if (given === undefined || workers === undefined)
        throw new SkyliftError("invalid", "Give a pool's file, or a pool's name and a number of workers.");
      const pool = this.get(caller.workspace, given);
      await pool.update({ policy: { ...pool.record.policy, min: workers, max: workers } });
      return { pool: describePool(pool), notes: [], warnings: [] };
    }
    const { orders } = readOrders(context.home, { ...request, task }, "jobs pool apply");
    const [order] = orders;
    const name = given ?? order.task.fields.name ?? "";
    if (!poolName.test(name)) {
      throw new SkyliftError(
        "invalid",
        `${JSON.stringify(name.slice(0, 80))} cannot name a pool. Pass -p with at most 60 letters, digits, "-", "_" and ".", a letter first.`,
      );
    }
    const notes = await checkMachines(manager, orders, false);
    return manager.freezer.freeze(orders, async ({ key, specs: [spec = order.spec], notes: heldBack }) => {
      const { recipe, secrets } = await cook(manager, caller, order, spec, name);
      const own = {
        recipe,
        policy: policyOf(order, workers),
        priority: priorityOf(orders),
        sealedSecrets: sealSecrets(context.vault, secrets),
        frozen: key,
      };
      const pool = await this.applying.run(async () => {
        const existing = this.list(caller.workspace).find(({ record }) => record.name === name);
        if (!existing) return this.create({ ...caller, ...own, name, sweepId: null });
        if (existing.record.closedAt !== null)
          throw new SkyliftError("conflict", `Pool ${name} is going down. Apply it again when it has gone.`);
        const { frozen, version } = existing.record;
        await existing.update({ ...own, version: version + 1, failure: null });
        await manager.freezer.release(frozen);
        return existing;
      });
      return { pool: describePool(pool), notes: [...notes, ...heldBack], warnings: warningsOf(order) };
    });
  }

  /** Cancels its jobs, and returns once its workers are gone or are held up. */
  async down(pool: Pool, abort?: AbortSignal): Promise<void> {
    if (pool.record.closedAt === null) await pool.update({ closedAt: this.manager.fleet.context.clock.now() });
    await pool.changed.until(() => pool.record.endedAt !== null, abort);
  }

  private adopt(record: PoolRecord): Pool {
    const pool = new Pool(this.manager, record);
    this.byId.set(record.id, pool);
    pool.changed.listen(() => record.endedAt !== null && this.byId.delete(record.id) && this.changed.notify());
    return pool;
  }
}

export function describePool(pool: Pool): PoolInfo {
  const { name, version, policy, failure, closedAt, owner, createdAt } = pool.record;
  const workers = [...pool.workers.values()].map((worker): PoolInfo["workers"][number] => {
    const { record } = worker.cluster;
    const status =
      record.goal !== "up"
        ? "SHUTTING_DOWN"
        : pool.isReady(worker)
          ? "READY"
          : worker.setup.endedAt === null
            ? "STARTING"
            : "NOT_READY";
    const jobs = [...worker.seats].map(({ job }) => job.record.id);
    return { cluster: record.name, cluster_id: record.id, version: worker.version, status, infra: record.infra, jobs };
  });
  const isReady = workers.some(({ status }) => status === "READY");
  const isWanted = workers.length > 0 || policy.min > 0;
  return {
    name,
    status:
      closedAt !== null
        ? "SHUTTING_DOWN"
        : failure
          ? "FAILED"
          : isReady
            ? "READY"
            : isWanted
              ? "STARTING"
              : "NO_WORKERS",
    version,
    min_workers: policy.min,
    max_workers: policy.max,
    waiting_jobs: pool.waiting.length,
    workers,
    reason: pool.obstacle ?? null,
    owner,
    created_at: timeOf(createdAt),
  };
}
