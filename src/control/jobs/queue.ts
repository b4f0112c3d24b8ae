import { SkyliftError } from "../../base/errors.js";
import { allotGang, remaining } from "../../plan/allot.js";
import type { Capacity } from "../../protocol/agent.js";
import type { ClusterRecord, JobRecord } from "../../state/records.js";
import type { Context } from "../context.js";
import type { Link } from "../nodes/link.js";
import { Reconciler } from "../reconciler.js";
import type { ClusterMounts } from "../storage/mounts.js";
import { Gang, type GangHost } from "./gang.js";
import { layoutOf } from "./layout.js";
import { needsStaging } from "./staging.js";

export const maxActiveJobs = 10_000;
const heartbeatMs = 10_000;
const catchUpMs = 3000;
/** A lone node's agent does the allotting. */
const agentAllots: Capacity = { cpus: 0, gpus: [] };

/** A cluster's unfinished jobs. They copy their files, and get their nodes, strictly in the order submitted. */
export class JobQueue implements GangHost {
  readonly gangs = new Map<number, Gang>();
  private readonly reconciler: Reconciler;
  private cancelHeartbeat: (() => void) | undefined;

  /** `onEmpty` is called when the last job has ended, and `onProblem` when `problem` may have changed. */
  constructor(
    private readonly context: Context,
    readonly record: ClusterRecord,
    readonly links: readonly Link[],
    readonly mounts: ClusterMounts,
    private readonly onEmpty: () => void,
    private readonly onProblem: () => void,
  ) {
    this.reconciler = new Reconciler(context, () => this.step(), onProblem);
  }

  get problem(): string | undefined {
    return this.reconciler.problem;
  }

  get jobProblem(): string | undefined {
    return [...this.gangs.values()].find((gang) => gang.problem)?.problem;
  }

  /** Before a job is stored: one with nothing to copy or wait for is stored as admitted, which saves two writes. */
  prepare(job: JobRecord): JobRecord {
    const isFree = this.record.status === "UP" && [...this.gangs.values()].every((gang) => gang.job.allotments);
    if (!isFree || this.links.length > 1 || needsStaging(job, this) || (job.spec.setup ?? job.spec.run) === undefined)
      return job;
    return Object.assign(job, { status: "PENDING", allotments: [agentAllots] });
  }

  /** Ends the jobs that use those nodes, or may yet. */
  async preempt(nodes: number[], deadline: number): Promise<void> {
    for (const gang of [...this.gangs.values()]) {
      if (nodes.some((node) => gang.job.allotments?.[node] !== null)) await gang.preempt(nodes, deadline);
    }
  }

  add(job: JobRecord): void {
    const gang = new Gang(this.context, this, job);
    this.gangs.set(job.number, gang);
    gang.poke();
    this.reconciler.poke();
  }

  /** The cluster or one of its links has changed. */
  pokeAll(): void {
    this.reconciler.poke();
    for (const gang of this.gangs.values()) gang.poke();
  }

  /** The latest first, so that none starts in the room that cancelling another makes. */
  async cancel(numbers: Iterable<number>): Promise<void> {
    for (const number of [...numbers].sort((a, b) => b - a)) await this.gangs.get(number)?.cancel();
  }

  /** Returns when they have ended. If one is held up the cancel still stands, and this throws to say so. */
  async cancelAndWait(numbers: number[], abort?: AbortSignal): Promise<void> {
    const gangs = numbers.flatMap((number) => this.gangs.get(number) ?? []);
    await this.cancel(numbers);
    for (const gang of gangs) {
      await gang.changed.until(
        () => gang.job.endedAt !== null || (gang.job.allotments !== null && gang.problem !== undefined),
        abort,
      );
      if (gang.job.endedAt === null) {
        throw new SkyliftError(
          "unreachable",
          `Job ${gang.job.number} is not cancelled yet. ${gang.problem} Skylift keeps trying.`,
        );
      }
    }
  }

  /** Just after a link is made, waits a little for what the node did meanwhile, so that a listing is not stale. */
  async caughtUp(): Promise<void> {
    const { clock } = this.context;
    if (this.links.every((link) => link.trouble || (link.agent && clock.now() - link.connectedAt > catchUpMs))) return;
    const timeout = new AbortController();
    const cancel = clock.after(catchUpMs, () => timeout.abort());
    for (const gang of [...this.gangs.values()]) {
      await gang.changed.until(() => gang.hasCaughtUp, timeout.signal).catch(() => {});
    }
    cancel();
  }

  onJobChange(gang: Gang): void {
    if (gang.job.endedAt !== null && this.gangs.delete(gang.job.number) && this.gangs.size === 0) this.onEmpty();
    if (gang.problem) this.onProblem();
    this.reconciler.poke();
  }

  private async step(): Promise<void> {
    this.keepHeartbeat();
    if (this.gangs.size === 0) return;
    const gangs = [...this.gangs.values()];
    const isUp = this.record.status === "UP" && this.record.goal === "up";
    if (this.record.goal !== "forgotten" && (isUp || gangs.some(({ job }) => job.allotments))) {
      for (const link of this.links) link.want();
    }
    for (const gang of isUp ? gangs : []) {
      const { status, allotments, cancelledAt } = gang.job;
      if (allotments || cancelledAt !== null || gang.job.preemption) continue;
      if (status === "INIT") gang.startStaging();
      const parts = status === "PENDING" ? this.allot(gang, gangs) : undefined;
      if (parts) await gang.admit(parts);
      else if (status === "PENDING") gangs.find(({ job }) => job.status === "INIT")?.startStaging();
      if (!parts) break;
    }
    for (const gang of gangs) gang.dispatch();
  }

  /** Each node's part of the job, if it may start now. A gang gets all its nodes or none, so none can deadlock. */
  private allot({ job }: Gang, gangs: Gang[]): (Capacity | null)[] | undefined {
    const { setup } = job.spec;
    if (this.links.length === 1) return [agentAllots];
    const holders = gangs.filter((gang) => gang.holdings.length > 0);
    if (holders.some((gang) => gang.isSettingUp) || (setup !== undefined && !this.links.every((link) => link.agent))) {
      return undefined;
    }
    const free = this.links.map(({ node, agent }) =>
      agent
        ? remaining(
            node.capacity,
            holders.flatMap((gang) => gang.holdings[node.rank] ?? []),
          )
        : { cpus: -1, gpus: [] },
    );
    const demands = layoutOf(job.spec).map(({ demand }) => demand);
    return allotGang(free, demands)?.map((part) => part ?? null);
  }

  private keepHeartbeat(): void {
    if (this.gangs.size === 0) {
      this.cancelHeartbeat?.();
      this.cancelHeartbeat = undefined;
      return;
    }
    this.cancelHeartbeat ??= this.context.clock.after(heartbeatMs, () => {
      this.cancelHeartbeat = undefined;
      for (const link of this.links) link.heartbeat();
      this.keepHeartbeat();
    });
  }
}
