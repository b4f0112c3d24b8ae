import { createHash } from "node:crypto";
import { Signal } from "../../base/signal.js";
import { shouldStop } from "../../search/halving.js";
import { learns, suggest, trialCount } from "../../search/index.js";
import { type Observation, type Params, toPoint } from "../../search/space.js";
import type { SweepRecord } from "../../state/managed-records.js";
import type { ManagedSummary } from "../../state/managed-store.js";
import { withOwnStore } from "../managed/intake.js";
import type { ManagedJob } from "../managed/job.js";
import type { Manager, NewManaged } from "../managed/manager.js";
import type { Pool } from "../pools/pool.js";
import { Reconciler } from "../reconciler.js";

/** As `envs` would export it. */
function exported(value: unknown): string {
  if (typeof value === "boolean" || value === null) return value === null ? "None" : value ? "True" : "False";
  return typeof value === "object" ? JSON.stringify(value) : String(value);
}

/** Makes a sweep's trials, which are managed jobs on a pool of its own, and stops those that fall behind. */
export class Sweep {
  /** Fires after each step. */
  readonly changed = new Signal();
  /** The unfinished trials, each with how many of its rungs have been judged. */
  private readonly running = new Map<ManagedJob, number>();
  private readonly reconciler: Reconciler;

  /** `trials` are in the order made. `pool` is undefined once that is down. */
  constructor(
    private readonly manager: Manager,
    readonly record: SweepRecord,
    readonly pool: Pool | undefined,
    readonly trials: ManagedSummary[],
  ) {
    this.reconciler = new Reconciler(
      manager.fleet.context,
      () => this.step(),
      () => this.changed.notify(),
    );
    for (const { id } of trials) this.follow(manager.jobs.get(id));
    pool?.changed.listen(() => this.reconciler.poke());
    this.reconciler.poke();
  }

  get endedTrials(): number {
    return this.trials.length - this.running.size;
  }

  async cancel(): Promise<void> {
    const { store, clock } = this.manager.fleet.context;
    if (this.record.cancelledAt === null) await store.managed.updateSweep(this.record, { cancelledAt: clock.now() });
    this.reconciler.poke();
  }

  private follow(job: ManagedJob | undefined): void {
    if (!job) return;
    this.running.set(job, 0);
    job.changed.listen(() => (job.record.endedAt !== null || this.record.metric.halving) && this.reconciler.poke());
  }

  private async step(): Promise<void> {
    const { store, clock } = this.manager.fleet.context;
    const { record, pool, trials } = this;
    for (const job of this.running.keys()) {
      if (job.record.endedAt !== null) this.running.delete(job);
      else await this.judge(job);
    }
    const verdict = record.verdict ?? this.verdict();
    if (!verdict) await this.addTrials();
    else {
      if (!record.verdict) await store.managed.updateSweep(record, { verdict });
      if (pool && pool.record.closedAt === null) await pool.update({ closedAt: clock.now() });
      if ((!pool || pool.record.endedAt !== null) && trials.every(({ endedAt }) => endedAt !== null)) {
        await store.managed.updateSweep(record, {
          endedAt: clock.now(),
          sealedSecrets: null,
          owesReport: record.sealedWebhook === null ? 0 : 1,
        });
        this.reconciler.stop();
      }
    }
    this.changed.notify();
  }

  private verdict(): SweepRecord["verdict"] {
    const { record, pool, trials } = this;
    if (record.cancelledAt !== null || !pool) return { status: "CANCELLED", reason: null };
    if (pool.record.failure && pool.workers.size === 0) return pool.record.failure;
    if (trials.length < trialCount(record.search) || this.running.size > 0) return null;
    if (trials.some(({ tasks }) => tasks[0]?.verdict?.status === "SUCCEEDED"))
      return { status: "SUCCEEDED", reason: null };
    return {
      status: "FAILED",
      reason: `no trial succeeded. Of the first: ${trials[0]?.tasks[0]?.verdict?.reason ?? "it was cancelled"}`,
    };
  }

  /** A search that learns picks as late as it can. Any other keeps a trial ready for each worker to go on with. */
  private async addTrials(): Promise<void> {
    const { search, parallel } = this.record;
    const pool = this.pool as Pool;
    const left = trialCount(search) - this.trials.length;
    const workers = Math.min(parallel, left + this.running.size);
    if (workers !== pool.record.policy.max)
      await pool.update({ policy: { ...pool.record.policy, min: workers, max: workers } });
    const ready = [...pool.workers.values()].filter((worker) => pool.isReady(worker)).length;
    const count = Math.min(left, (learns(search) ? ready : 2 * ready) - this.running.size);
    if (count <= 0) return;
    const history = learns(search) ? this.trials.map((trial) => this.observe(trial)) : [];
    const made: NewManaged[] = [];
    for (let number = this.trials.length; made.length < count; number++) {
      const params = await suggest(search, number, history);
      history.push({ point: toPoint(search.space, params), loss: undefined });
      made.push(this.trialFor(number + 1, params));
    }
    for (const job of await this.manager.add(async () => made)) {
      this.trials.push(job.record);
      this.follow(job);
    }
  }

  /** A trial that was stopped early counts with the last value that it had. */
  private observe({ trial, tasks: [task] }: ManagedSummary): Observation {
    const { search, metric } = this.record;
    const { verdict, value = null } = task ?? {};
    const counts = value !== null && (verdict?.status === "SUCCEEDED" || verdict?.status === "CANCELLED");
    return {
      point: toPoint(search.space, trial?.params ?? {}),
      loss: verdict && (counts ? (metric.goal === "min" ? value : -value) : null),
    };
  }

  private trialFor(number: number, params: Params): NewManaged {
    const { id, owner, workspace, name, priority, plan, metric, poolId, sealedSecrets } = this.record;
    const envs = {
      ...plan.spec.envs,
      ...Object.fromEntries(Object.entries(params).map(([key, value]) => [key, exported(value)])),
      SKYLIFT_TRIAL: String(number),
    };
    // A later sweep on the same store must not resume from what other parameters made.
    const digest = createHash("sha256").update(JSON.stringify(params)).digest("hex").slice(0, 8);
    return {
      ...{ owner, workspace, priority, poolId, sealedSecrets, sealedWebhook: null, frozen: null },
      requestId: `sweep/${id}/${number}`,
      name: `${name}-${number}`,
      sweepId: id,
      trial: { number, params },
      taskNames: [null],
      plan: { tasks: [withOwnStore({ ...plan, spec: { ...plan.spec, envs } }, `${number}-${digest}`)], metric },
    };
  }

  private async judge(job: ManagedJob): Promise<void> {
    const { halving } = this.record.metric;
    const rungsOf = ({ id, tasks }: ManagedSummary): number[] =>
      tasks[0]?.rungs ?? this.manager.jobs.get(id)?.runs[0]?.metrics?.rungs ?? [];
    const own = rungsOf(job.record);
    if (!halving || own.length <= (this.running.get(job) ?? 0)) return;
    this.running.set(job, own.length);
    if (
      shouldStop(
        halving,
        own,
        this.trials.flatMap((other) => (other.id === job.record.id ? [] : [rungsOf(other)])),
      )
    ) {
      await job.cancel(
        `it was stopped early, being behind at step ${halving.minSteps * halving.factor ** (own.length - 1)}`,
      );
    }
  }
}
