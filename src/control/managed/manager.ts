import { SkyliftError } from "../../base/errors.js";
import { Mutex, Signal } from "../../base/signal.js";
import type { ManagedJobInfo, ManagedTaskInfo } from "../../protocol/managed.js";
import type { ManagedRecord } from "../../state/managed-records.js";
import type { ManagedSummary } from "../../state/managed-store.js";
import type { Fleet } from "../clusters/fleet.js";
import { grantsOf, usesBucket } from "../storage/grants.js";
import { Freezer } from "./freezer.js";
import { type JobSite, ManagedJob } from "./job.js";
import { reopened } from "./outcome.js";
import { Scheduler } from "./scheduler.js";
import type { Venue } from "./venue.js";
import { describeManaged, describeTasks, type Viewpoint } from "./views.js";
import { Reporter } from "./webhook.js";

const maxOpenJobs = 100_000;
const retryDays = 7;

export type NewManaged = Omit<
  ManagedRecord,
  "id" | "tasks" | "retryable" | "owesReport" | "submittedAt" | "cancelledAt" | "cancelReason" | "endedAt"
> & {
  taskNames: (string | null)[];
};

/** The managed jobs that have not ended, and what users ask of them. */
export class Manager implements JobSite {
  readonly scheduler: Scheduler;
  readonly freezer: Freezer;
  readonly reporter: Reporter;
  readonly jobs = new Map<number, ManagedJob>();
  /** Fires when a job has ended. */
  readonly changed = new Signal();
  /** Set by the pools, which build on this. */
  seatFor: (job: ManagedJob) => Venue = () => {
    throw new Error("There are no pools");
  };
  private readonly numbering = new Mutex();
  private readonly frozenOf = new WeakMap<ManagedJob, string | null>();
  private lastId = 0;

  constructor(readonly fleet: Fleet) {
    this.scheduler = new Scheduler(fleet);
    this.reporter = new Reporter(fleet.context);
    this.freezer = new Freezer(fleet.context);
    // Between its attempts and its tasks, a job has no cluster to hold its stores.
    fleet.context.stores.users.push((workspace, url) => {
      const uses = ({ record }: ManagedJob): boolean =>
        record.workspace === workspace && usesBucket(grantsOf({ mounts: null }, record.plan.tasks), url);
      const user = [...this.jobs.values()].find(uses);
      return user && `managed job ${user.record.id}`;
    });
    fleet.listeners.add(({ record: { manager } }) => {
      if (manager?.startsWith("job:")) this.jobs.get(Number.parseInt(manager.slice("job:".length), 10))?.poke();
    });
  }

  get isSettled(): boolean {
    return this.jobs.size === 0;
  }

  /** Takes up where the last server left off. The fleet must have done so already. */
  async resume(): Promise<void> {
    const { store, clock } = this.fleet.context;
    this.lastId = await store.managed.lastId("managedJobs");
    await store.managed.updateExpired(clock.now() - retryDays * 86_400_000).catch(() => {});
    for (const record of await store.managed.openJobs())
      record.endedAt === null ? this.adopt(record) : this.announce(record);
    void this.freezer.releaseAll();
  }

  /** `make` is given the first one's id, and the others follow it. */
  add(make: (id: number) => Promise<NewManaged[]>): Promise<ManagedJob[]> {
    const { store, clock } = this.fleet.context;
    return this.numbering.run(async () => {
      const records = (await make(this.lastId + 1)).map(({ taskNames, ...own }, at): ManagedRecord => {
        const tasks = taskNames.map((name, index) => ({
          name,
          attempts: [],
          restarts: 0,
          keptNodes: [],
          isAuxiliary: own.plan.tasks[index]?.auxiliaryMs !== undefined || undefined,
        }));
        const times = { submittedAt: clock.now(), cancelledAt: null, endedAt: null };
        return { ...own, ...times, id: this.lastId + 1 + at, tasks, retryable: 1, owesReport: 0, cancelReason: null };
      });
      if (this.jobs.size + records.length > maxOpenJobs) {
        throw new SkyliftError(
          "conflict",
          `That would pass the limit of ${maxOpenJobs} unfinished managed jobs. Wait for some, or cancel some.`,
        );
      }
      await store.managed.insertJobs(records);
      this.lastId += records.length;
      return records.map((record) => this.adopt(record));
    });
  }

  async find(workspace: string, id: number): Promise<ManagedRecord> {
    const record = this.jobs.get(id)?.record ?? (await this.fleet.context.store.managed.findJob({ workspace, id }));
    if (record?.workspace === workspace) return record;
    throw new SkyliftError("no_job", `There is no managed job ${id}. \`skylift jobs queue\` lists them.`);
  }

  /** The newest, of that name if one is given. */
  async newest(workspace: string, name?: string): Promise<ManagedRecord> {
    const [found] = await this.records(workspace, { name, limit: 1 });
    if (found) return this.find(workspace, found.id);
    throw new SkyliftError(
      "no_job",
      `There is no managed job${name === undefined ? "" : ` named ${name}`}. \`skylift jobs queue\` lists them.`,
    );
  }

  /** Newest first. */
  async records(
    workspace: string,
    { name, limit, unfinished }: { name?: string; limit?: number; unfinished?: boolean },
  ): Promise<ManagedSummary[]> {
    const live = [...this.jobs.values()].flatMap(({ record }) =>
      record.workspace === workspace && (name ?? record.name) === record.name ? record : [],
    );
    const ended = unfinished
      ? []
      : await this.fleet.context.store.managed.endedJobs({ workspace, ...(name !== undefined && { name }) }, limit);
    const ids = new Set(live.map(({ id }) => id));
    return [...live, ...ended.filter(({ id }) => !ids.has(id))].sort((a, b) => b.id - a.id).slice(0, limit);
  }

  async list(workspace: string, filter: Parameters<Manager["records"]>[1]): Promise<ManagedTaskInfo[]> {
    const viewpoint = await this.viewpoint();
    return (await this.records(workspace, filter)).flatMap((record) =>
      describeTasks(record, this.jobs.get(record.id), viewpoint),
    );
  }

  async describe(record: ManagedRecord): Promise<ManagedJobInfo> {
    const viewpoint = await this.viewpoint();
    return describeManaged(record, this.jobs.get(record.id), viewpoint);
  }

  /** Returns when they have ended, or are held up. */
  async cancel(jobs: ManagedJob[], abort?: AbortSignal): Promise<void> {
    // The latest first, so that none starts in the room that cancelling another makes.
    for (const job of jobs.toSorted((a, b) => a.record.priority - b.record.priority || b.record.id - a.record.id))
      await job.cancel();
    const isHeldUp = (job: ManagedJob): boolean => job.runs.some((run) => run.job && job.obstacle(run) !== undefined);
    for (const job of jobs) await job.changed.until(() => job.record.endedAt !== null || isHeldUp(job), abort);
  }

  retry(workspace: string, id: number): Promise<ManagedRecord> {
    return this.numbering.run(async () => {
      const record = await this.find(workspace, id);
      const { status } = await this.describe(record);
      const refuse = (why: string): never => {
        throw new SkyliftError("conflict", `Managed job ${id} ${why}.`);
      };
      if (this.jobs.has(id)) refuse(`is ${status}. Retry it when it has ended`);
      if (status === "SUCCEEDED") refuse("has succeeded, so there is nothing to retry");
      if (record.sweepId !== null) refuse("is a trial of a sweep, and cannot be retried by itself");
      if (record.plan.tasks[0]?.spec.workers) refuse("ran a program's remote functions. Run that program again");
      if (!record.retryable)
        refuse(`ended over ${retryDays} days ago, and its files have been cleared away. Launch it again`);
      const change = { tasks: reopened(record.tasks), endedAt: null, cancelledAt: null, cancelReason: null };
      await this.fleet.context.store.managed.updateJob(record, change);
      return this.adopt(record).record;
    });
  }

  onEnded(job: ManagedJob): void {
    const { record } = job;
    this.jobs.delete(record.id);
    this.scheduler.ended(job);
    if (record.frozen === null) void this.freezer.release(this.frozenOf.get(job) ?? null);
    if (record.plan.tasks.some(({ spec }) => spec.buckets)) void this.fleet.context.stores.sweep();
    if (record.owesReport) this.announce(record);
    this.changed.notify();
  }

  private adopt(record: ManagedRecord): ManagedJob {
    const job = new ManagedJob(this, record);
    this.jobs.set(record.id, job);
    this.frozenOf.set(job, record.frozen);
    job.poke();
    return job;
  }

  private async viewpoint(): Promise<Viewpoint> {
    const { store, clock } = this.fleet.context;
    return { poolNames: await store.managed.poolNames(), now: clock.now() };
  }

  private announce(record: ManagedRecord): void {
    // As it is now, since it may be retried before the report is sent.
    const ended = { ...record };
    const describe = async () => {
      const { revision: _, ...job } = describeManaged(ended, undefined, await this.viewpoint());
      return {
        event: "job.ended",
        text: `Managed job ${job.id}${job.name ? ` (${job.name})` : ""} ${job.status}`,
        ...job,
      };
    };
    this.reporter.send(record.sealedWebhook, describe, () =>
      this.fleet.context.store.managed.updateJob(record, { owesReport: 0 }),
    );
  }
}
