import { readdirSync, renameSync } from "node:fs";
import { isDiskFull, messageOf, SkyliftError, unlessMissing } from "../base/errors.js";
import { removeTree } from "../base/files.js";
import { Mutex } from "../base/signal.js";
import { frameworksOf } from "../frameworks/index.js";
import { allot, remaining } from "../plan/allot.js";
import type { AgentCalls, Assignment, Capacity, JobReport } from "../protocol/agent.js";
import type { MountOrder } from "../protocol/storage.js";
import type { JobCheckpoints } from "./checkpoints/job.js";
import { type Ending, Job } from "./job.js";
import { type Journal, readJournal } from "./journal.js";
import type { NodeDir } from "./node-dir.js";
import { freePort } from "./ports.js";
import type { Services } from "./services.js";

/**
 * The jobs of this node. Waiting ones live only in memory: a new agent is always started by a
 * server, which submits them again.
 */
export class Queue {
  capacity: Capacity = { cpus: 0, gpus: [] };
  private readonly waiting = new Map<number, Assignment>();
  private readonly jobs = new Map<number, Job>();
  /** Reports on jobs that could not be set going. */
  private readonly refused = new Map<number, JobReport>();
  private readonly admitting = new Mutex();
  private readonly forgetting = new Set<Promise<void>>();
  private readonly node: NodeDir;

  constructor(
    private readonly services: Services,
    private readonly send: (report: JobReport) => void,
  ) {
    const { node } = services;
    this.node = node;
    for (const name of unlessMissing(() => readdirSync(node.path("jobs"))) ?? []) {
      const journal = /^\d+$/.test(name) ? readJournal(node.path("jobs", name)) : undefined;
      if (journal) this.track(journal);
    }
    for (const job of this.jobs.values()) job.advance();
  }

  get numbers(): number[] {
    return [...this.waiting.keys(), ...this.jobs.keys()];
  }

  find(job: number): Job {
    const found = this.jobs.get(job);
    if (!found) throw new SkyliftError("not_found", "the node has no record of the job, so its files were deleted");
    return found;
  }

  async submit(assignment: Assignment, started: boolean): Promise<number> {
    if (started || this.jobs.has(assignment.job)) {
      const job = this.find(assignment.job);
      job.supply(assignment);
      this.send(job.report());
      return job.outputBytes;
    }
    this.waiting.set(assignment.job, assignment);
    await this.admitNext();
    return 0;
  }

  async close(number: number, kill: boolean, ending?: Ending): Promise<ReturnType<AgentCalls["close"]>> {
    await this.admitting.run(async () => this.waiting.delete(number));
    const job = this.jobs.get(number);
    await job?.close(kill, ending);
    void this.admitNext();
    const report = job?.report() ?? this.refused.get(number);
    return report ? { report, hasOutputs: job?.hasOutputs ?? false } : null;
  }

  /** To another node's call, a job that has not arrived yet is out of reach. */
  checkpointsOf(job: number): JobCheckpoints {
    const found = this.jobs.get(job)?.settlement.checkpoints;
    if (!found && this.jobs.get(job)?.journal.assignment.run?.graceMs !== undefined) {
      throw new SkyliftError(
        "invalid",
        "The job does not wait for this role, so it has no part in commits. Commit from the chief.",
      );
    }
    if (!found) throw new SkyliftError("unreachable", "A node has not been given the job yet.");
    return found;
  }

  /** No job starts meanwhile, since it might write beneath a mount that is not there yet. */
  setMounts(orders: MountOrder[]): Promise<string[]> {
    return this.admitting.run(() => {
      const active = [...this.jobs.values()].filter((job) => job.holdsResources);
      return this.services.mounts.set(
        orders,
        active.flatMap((job) => job.journal.mounts ?? []),
      );
    });
  }

  forget(number: number): Promise<void> {
    const done: Promise<void> = this.remove(number).finally(() => this.forgetting.delete(done));
    this.forgetting.add(done);
    return done;
  }

  private async remove(number: number): Promise<void> {
    const job = this.jobs.get(number);
    await this.close(number, job?.holdsResources ?? false);
    // The server may have given up on this node while it was out of reach.
    if (job?.hasUnfetchedOutputs) job.keep("out");
    this.jobs.delete(number);
    this.refused.delete(number);
    // Renamed first, so that a half-deleted job is never read back.
    const dir = this.node.path("jobs", String(number));
    unlessMissing(() => renameSync(dir, `${dir}.old`));
    await removeTree(`${dir}.old`);
  }

  /** Ends every job at once, before a waiting one can take a freed place. */
  async closeAll(): Promise<void> {
    this.waiting.clear();
    await Promise.all(this.numbers.map((job) => this.close(job, true)));
    await Promise.allSettled(this.forgetting);
  }

  /** Strictly in order, and never past a job that is still in `setup`, which later ones rely on. */
  private admitNext(): Promise<void> {
    return this.admitting.run(async () => {
      for (const assignment of this.waiting.values()) {
        const active = [...this.jobs.values()].filter((job) => job.holdsResources);
        if (!assignment.allotment && active.some((job) => job.phase === "setup")) return;
        const free = remaining(
          this.capacity,
          active.map((job) => job.journal.allotment),
        );
        const allotment = assignment.allotment ?? allot(free, assignment.demand);
        if (!allotment) return;
        try {
          const port = await freePort(
            active.map((job) => job.journal.port),
            Math.max(1, frameworksOf(assignment.run?.framework).length),
          );
          this.track(Job.admit(this.services, assignment, allotment, port)).supply(assignment);
        } catch (error) {
          this.refuse(assignment, isDiskFull(error) ? "the node's disk is full" : messageOf(error));
        }
        this.waiting.delete(assignment.job);
      }
    });
  }

  private refuse({ job }: Assignment, cause: string): void {
    const at = Date.now();
    const exit = { code: null, at, stopped: false, problem: `it could not start: ${cause}` };
    const report: JobReport = { job, phase: "done", setup: { startedAt: at, exit }, ranks: [] };
    this.refused.set(job, report);
    this.send(report);
  }

  private track(journal: Journal): Job {
    const onReport = (report: JobReport): void => {
      this.send(report);
      void this.admitNext();
    };
    const job = new Job(this.services, journal, () => this.capacity, onReport);
    this.jobs.set(journal.assignment.job, job);
    return job;
  }
}
