import { SkyliftError } from "../../base/errors.js";
import { Signal } from "../../base/signal.js";
import { activeManagedStatuses, type ManagedStatus } from "../../protocol/status.js";
import type { ManagedRecord, TaskState } from "../../state/managed-records.js";
import type { JobRecord } from "../../state/records.js";
import type { Fleet } from "../clusters/fleet.js";
import type { Agent } from "../nodes/link.js";
import { Reconciler } from "../reconciler.js";
import { type Addresses, hostLines, takesHostNames } from "./attempt-spec.js";
import { overallStatus, turnOf } from "./outcome.js";
import { OwnNodes } from "./own-nodes.js";
import type { Need, Scheduler, Ticket } from "./scheduler.js";
import { type TaskHost, TaskRun } from "./task-run.js";
import type { Venue } from "./venue.js";

export interface JobSite {
  readonly fleet: Fleet;
  readonly scheduler: Scheduler;
  /** For a job on a pool. */
  seatFor(job: ManagedJob): Venue;
  onEnded(job: ManagedJob): void;
}

/** A name that a cluster can have. */
function clusterName({ id, name, tasks }: ManagedRecord, index: number): string {
  const own = (tasks.length > 1 ? (tasks[index]?.name ?? `task-${index}`) : name)
    ?.slice(0, 60)
    .replace(/[^a-z\d]+$/i, "");
  return [`job-${id}`, own ?? []].flat().join("-");
}

/** A managed job: one task, or the tasks of a pipeline, each run when its turn comes. */
export class ManagedJob implements TaskHost {
  /** Fires after each step. */
  readonly changed = new Signal();
  readonly runs: TaskRun[];
  private readonly reconciler: Reconciler;
  private readonly tickets = new Map<OwnNodes, Ticket>();
  private readonly hostsSent = new WeakMap<Agent, string>();
  private timer: { at: number; cancel(): void } | undefined;

  constructor(
    private readonly site: JobSite,
    readonly record: ManagedRecord,
  ) {
    const { fleet, scheduler } = site;
    this.reconciler = new Reconciler(
      fleet.context,
      () => this.step(),
      () => this.changed.notify(),
    );
    const { owner, workspace, id, poolId } = record;
    this.runs = record.plan.tasks.map((recipe, index) => {
      const own = { owner, workspace, recipe, key: `job:${id}:${index}`, clusterName: clusterName(record, index) };
      const state = (): TaskState => record.tasks[index] as TaskState;
      const venue =
        poolId === null
          ? new OwnNodes(fleet, scheduler, { ...own, state, poke: () => this.poke() })
          : site.seatFor(this);
      return new TaskRun(fleet, scheduler, this, index, venue);
    });
    const hasBegun = ({ venue, state }: TaskRun): boolean =>
      venue.isStarting || state.attempts.length > (state.retried?.attempts ?? 0);
    if (poolId === null && this.runs.some(hasBegun)) scheduler.alive.add(this);
  }

  get status(): ManagedStatus {
    if (this.record.endedAt !== null) return overallStatus(this.record.tasks);
    return activeManagedStatuses.find((status) => this.runs.some((run) => run.status === status)) ?? "WINDING_DOWN";
  }

  /** What holds a task up. */
  obstacle({ venue, job, cluster }: TaskRun): string | undefined {
    const ticket = this.tickets.get(venue as OwnNodes);
    const problem = job && cluster?.queue.gangs.get(job.number)?.problem;
    return this.reconciler.problem ?? problem ?? (ticket && this.site.scheduler.obstacle(ticket)) ?? venue.obstacle;
  }

  poke(): void {
    this.reconciler.poke();
  }

  wakeAt(at: number): void {
    const { clock } = this.site.fleet.context;
    if (this.timer && this.timer.at <= at) return;
    this.timer?.cancel();
    const cancel = clock.after(at - clock.now(), () => {
      this.timer = undefined;
      this.poke();
    });
    this.timer = { at, cancel };
  }

  async cancel(reason: string | null = null): Promise<void> {
    const { store, clock } = this.site.fleet.context;
    if (this.record.cancelledAt !== null || this.record.endedAt !== null) return;
    await store.managed.updateJob(this.record, { cancelledAt: clock.now(), cancelReason: reason });
    this.poke();
  }

  /** Takes the running attempts' nodes away, or just the one of rank `node`. */
  async preempt(noticeMs: number, node?: number): Promise<void> {
    const clusters = this.runs.flatMap(({ job, cluster }) => (job?.endedAt === null && cluster) || []);
    const chosen = clusters.filter(({ nodes }) => (node ?? 0) < nodes.length);
    if (chosen.length === 0) {
      const why =
        clusters.length > 0
          ? `has no node ${node}; they are numbered from 0`
          : `is ${this.status}, and has no attempt under way. Try again when it runs`;
      throw new SkyliftError("conflict", `Managed job ${this.record.id} ${why}.`);
    }
    const deadline = this.site.fleet.context.clock.now() + noticeMs;
    for (const { queue, nodes } of chosen)
      await queue.preempt(node === undefined ? [...nodes.keys()] : [node], deadline);
  }

  async save(index: number, state: TaskState, attempt?: JobRecord): Promise<void> {
    const { record } = this;
    const tasks = record.tasks.with(index, state);
    const isOver = tasks.every(({ endedAt }) => endedAt !== undefined);
    const isSpent =
      isOver &&
      (record.sweepId !== null ||
        record.plan.tasks[0]?.spec.workers !== undefined ||
        overallStatus(tasks) === "SUCCEEDED");
    const change: Partial<ManagedRecord> = {
      tasks,
      ...(isOver && { endedAt: state.endedAt, owesReport: record.sealedWebhook === null ? 0 : 1 }),
      ...(isSpent && { retryable: 0, frozen: null, sealedSecrets: null }),
    };
    await this.site.fleet.context.store.managed.updateJob(record, change, attempt);
    // The other tasks' turns may have come.
    if (!isOver && tasks.length > 1 && !attempt) this.poke();
  }

  private async step(): Promise<void> {
    const { record, runs } = this;
    const ready = new Map<TaskRun, Awaited<ReturnType<TaskRun["step"]>>>();
    for (const run of runs) {
      const turn =
        record.cancelledAt === null
          ? turnOf(record.plan, record.tasks, run.index, this.site.fleet.context.clock.now())
          : { stop: { reason: record.cancelReason } };
      if (!turn.stop && turn.stopAt !== undefined) this.wakeAt(turn.stopAt);
      ready.set(run, await run.step(turn));
    }
    const addresses: Addresses = record.plan.isGroup
      ? runs.map((run) => (run.cluster ?? ready.get(run))?.nodes.map(({ machine }) => machine?.ip ?? ""))
      : [];
    // The tasks of a group start only when each has an address to give the others.
    const mayBegin = addresses.every((ips, index) => ips !== undefined || runs[index]?.state.verdict);
    for (const [run, cluster] of ready)
      if (cluster && mayBegin && record.cancelledAt === null) await run.begin(cluster, addresses);
    if (record.plan.isGroup && mayBegin) this.updateHosts(hostLines(record, addresses));
    this.updateTickets();
    if (record.endedAt !== null) {
      this.reconciler.stop();
      this.timer?.cancel();
      this.site.onEnded(this);
    }
    this.changed.notify();
  }

  /** A task that has been recovered may have another address. */
  private updateHosts(lines: string): void {
    for (const { cluster, plan } of this.runs) {
      for (const { agent } of (takesHostNames(plan) && cluster?.links) || []) {
        if (agent && this.hostsSent.get(agent) !== lines) agent.notify("setHosts", { lines });
        if (agent) this.hostsSent.set(agent, lines);
      }
    }
  }

  private updateTickets(): void {
    const { scheduler } = this.site;
    const wanting = this.runs.flatMap(({ venue }) => (venue instanceof OwnNodes && venue.need ? venue : []));
    // A group gets all its nodes or none, so that two cannot each hold what the other lacks.
    const parties = this.record.plan.isGroup && wanting.length > 0 ? [wanting] : wanting.map((venue) => [venue]);
    const earlier = new Set(this.tickets.values());
    const current = parties.map((venues) => {
      const known = this.tickets.get(venues[0] as OwnNodes);
      const isSame = known?.needs.length === venues.length && venues.every(({ need }, at) => need === known.needs[at]);
      return [venues, known && isSame ? known : this.ticketFor(venues)] as const;
    });
    this.tickets.clear();
    for (const [venues, ticket] of current) {
      if (!earlier.delete(ticket)) scheduler.add(ticket);
      for (const venue of venues) this.tickets.set(venue, ticket);
    }
    for (const ticket of earlier) scheduler.remove(ticket);
  }

  private ticketFor(venues: OwnNodes[]): Ticket {
    const needs = venues.map(({ need }) => need as Need);
    return {
      priority: this.record.priority,
      order: this.record.id,
      needs,
      job: this,
      grant: async (placements) => {
        try {
          for (const [at, placement] of placements.entries()) await venues[at]?.grant(needs[at] as Need, placement);
        } finally {
          if (this.record.endedAt === null) this.site.scheduler.alive.add(this);
          this.poke();
        }
      },
      refuse: (error) => {
        for (const venue of venues) venue.refuse(error);
        this.poke();
      },
    };
  }
}
