import type { SkyliftError } from "../../base/errors.js";
import type { ManagedStatus } from "../../protocol/status.js";
import type { Attempt, ManagedRecord, TaskPlan, TaskState } from "../../state/managed-records.js";
import type { JobRecord } from "../../state/records.js";
import type { Cluster } from "../clusters/cluster.js";
import type { Fleet } from "../clusters/fleet.js";
import { newJob } from "../clusters/records.js";
import { type JobSecrets, sealSecrets } from "../jobs/staging.js";
import { type Addresses, attemptSpec, missingExport } from "./attempt-spec.js";
import { MetricReader } from "./metrics.js";
import { afterAttempt, isRecovering, nextAttemptAt, type Turn, timeLeft } from "./outcome.js";
import type { Scheduler } from "./scheduler.js";
import type { Venue } from "./venue.js";

export interface TaskHost {
  readonly record: ManagedRecord;
  /** Stores a task's new state, along with the job of the attempt that it begins. */
  save(index: number, state: TaskState, attempt?: JobRecord): Promise<void>;
  poke(): void;
  wakeAt(time: number): void;
}

/** Sees one task of a managed job through its attempts. */
export class TaskRun {
  readonly metrics: MetricReader | undefined;
  /** The job of the attempt that is under way, and its cluster. */
  job: JobRecord | undefined;
  cluster: Cluster | undefined;
  private isStopping = false;
  private isSurveying = false;

  constructor(
    private readonly fleet: Fleet,
    private readonly scheduler: Scheduler,
    private readonly host: TaskHost,
    readonly index: number,
    readonly venue: Venue,
  ) {
    const { metric } = host.record.plan;
    this.metrics = metric && new MetricReader(fleet.context.home, metric);
  }

  get state(): TaskState {
    return this.host.record.tasks[this.index] as TaskState;
  }

  get plan(): TaskPlan {
    return this.host.record.plan.tasks[this.index] as TaskPlan;
  }

  get attempt(): Attempt | undefined {
    const last = this.state.attempts.at(-1);
    return last?.end === undefined ? last : undefined;
  }

  get status(): ManagedStatus {
    const { verdict, endedAt } = this.state;
    if (verdict && endedAt !== undefined) return verdict.status;
    if (verdict) return verdict.status === "CANCELLED" ? "CANCELLING" : "WINDING_DOWN";
    if (this.isStopping || this.host.record.cancelledAt !== null) return "CANCELLING";
    if (this.job?.status === "RUNNING" && !this.job.preemption) return "RUNNING";
    if (isRecovering(this.state) || this.job?.preemption) return "RECOVERING";
    if (this.job && this.job.startedAt !== null && this.job.status !== "SETTING_UP") return "RUNNING";
    return this.attempt || this.venue.isStarting ? "STARTING" : "PENDING";
  }

  /** Does what is due, short of beginning an attempt. Gives the cluster if one could begin. */
  async step(turn: Turn): Promise<Cluster | undefined> {
    const { clock } = this.fleet.context;
    if (this.state.endedAt !== undefined) return undefined;
    this.isStopping = turn.stop !== undefined;
    let state = this.attempt ? await this.watch(this.attempt, turn) : this.state;
    if (!state) return undefined;
    const left = timeLeft(this.host.record.plan, this.host.record.tasks.with(this.index, state), this.index);
    const verdict = turn.stop
      ? { status: "CANCELLED" as const, ...turn.stop }
      : left && left.ms <= 0
        ? { status: "FAILED" as const, reason: left.reason }
        : this.venue.failure;
    if (verdict && !state.verdict) state = { ...state, verdict };
    // A pool's worker needs no clearing up, so one write then does for both the verdict and the end.
    if (state !== this.state && !(state.verdict && this.host.record.poolId !== null)) await this.commit(state);
    if (state.verdict) {
      if (await this.venue.release(state.verdict.unstored ?? false))
        await this.commit({ ...state, endedAt: clock.now() });
      return undefined;
    }
    if (turn.stop || !turn.go) return undefined;
    if (nextAttemptAt(state) > clock.now()) return void this.host.wakeAt(nextAttemptAt(state));
    const cluster = await this.venue.acquire();
    if (this.venue.failure) this.host.poke();
    return cluster;
  }

  async begin(cluster: Cluster, addresses: Addresses): Promise<void> {
    const { context } = this.fleet;
    const { record } = this.host;
    await cluster.admission.run(async () => {
      if (cluster.record.goal !== "up") return;
      const { state, index } = this;
      let spec: JobRecord["spec"];
      try {
        spec = attemptSpec(context.home, record, index, cluster, addresses);
      } catch (error) {
        if ((error as SkyliftError).code !== "invalid") throw error;
        await this.commit({
          ...state,
          verdict: { status: "FAILED_PRECHECKS", reason: (error as SkyliftError).message },
        });
        return this.host.poke();
      }
      const secrets =
        record.sealedSecrets === null ? undefined : context.vault.open<JobSecrets[]>(record.sealedSecrets)[index];
      const job = newJob(context, record, {
        clusterId: cluster.record.id,
        number: await context.store.nextJobNumber(cluster.record.id, true),
        requestId: `managed/${record.id}/${index}/${spec.attempt}`,
        name: state.name ?? record.name,
        spec,
        sealedSecrets: secrets ? sealSecrets(context.vault, secrets) : null,
      });
      const { id: clusterId, name } = cluster.record;
      const attempt = {
        clusterId,
        cluster: name,
        job: job.number,
        nodes: cluster.nodes.map(({ id }) => id),
        submittedAt: job.submittedAt,
      };
      await this.host.save(index, { ...state, attempts: [...state.attempts, attempt] }, cluster.queue.prepare(job));
      cluster.queue.add(job);
      this.follow(job, cluster);
    });
  }

  private async commit(state: TaskState): Promise<void> {
    await this.host.save(this.index, state);
    [this.job, this.cluster] = [undefined, undefined];
  }

  private follow(job: JobRecord, cluster: Cluster | undefined): void {
    [this.job, this.cluster] = [job, cluster];
    const gang = cluster?.queue.gangs.get(job.number);
    let seen = "";
    gang?.changed.listen(() => {
      const now = `${job.status} ${job.preemption?.at} ${gang.problem}`;
      if (now !== seen || this.host.record.plan.metric?.halving || cluster?.links[0]?.trouble) this.host.poke();
      seen = now;
    });
  }

  /** Gives the task's next state once the attempt has ended. */
  private async watch(attempt: Attempt, { stop }: Turn): Promise<TaskState | undefined> {
    const { store, home } = this.fleet.context;
    if (!this.job) {
      const cluster = this.fleet.byId(attempt.clusterId);
      const job =
        cluster?.queue.gangs.get(attempt.job)?.job ??
        (await store.findJob({ clusterId: attempt.clusterId, number: attempt.job }));
      this.follow(job as JobRecord, cluster);
    }
    const [job, cluster] = [this.job as JobRecord, this.cluster];
    if (job.endedAt === null) {
      if (stop && job.cancelledAt === null) await cluster?.queue.cancel([job.number]);
      if (!stop && cluster) await this.venue.tend?.(cluster, job);
      if (cluster?.links.every((link) => link.isOverdue || link.writtenOff)) this.giveUpIfOnline(cluster);
      if (this.host.record.plan.metric?.halving) this.metrics?.read(this.state.attempts);
      return undefined;
    }
    const { plan, tasks } = this.host.record;
    const timeLimit = timeLeft(plan, tasks, this.index)?.reason;
    const state = afterAttempt(this.plan, this.state, job, {
      stop,
      timeLimit,
      wasEvicted: cluster?.record.goal !== "up",
    });
    await this.venue.vacate(cluster, state.attempts.at(-1)?.end === "lost");
    if (!state.verdict) return state;
    this.metrics?.read(state.attempts);
    const { value, rungs } = this.metrics ?? {};
    const missing = missingExport(home, this.plan, state);
    const fault =
      missing !== undefined ? `it left nothing at ${missing}, which a later task needs` : this.metrics?.fault;
    const verdict =
      fault !== undefined && state.verdict.status === "SUCCEEDED"
        ? { status: "FAILED" as const, reason: fault }
        : state.verdict;
    return { ...state, verdict, ...(plan.metric && { value: Number.isFinite(value) ? value : null, rungs }) };
  }

  /** If no node answers, it may be this machine that is offline. Another machine's answer shows that it is not. */
  private giveUpIfOnline(cluster: Cluster): void {
    if (this.isSurveying) return;
    this.isSurveying = true;
    const giveUp = ({ tried }: Awaited<ReturnType<Scheduler["survey"]>>): void => {
      const isOther = ({ machine, dedicated }: { machine: string; dedicated?: boolean }): boolean =>
        dedicated === true || !cluster.nodes.some(({ offer }) => offer.machine === machine);
      if (!tried.some(({ offers }) => offers.some(isOther))) return;
      for (const link of cluster.links) if (link.isOverdue && !link.writtenOff) link.writeOff(link.silence);
    };
    this.scheduler
      .survey(this.plan)
      .then(giveUp, () => {})
      .finally(() => (this.isSurveying = false));
  }
}
