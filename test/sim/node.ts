// A stand-in for a node and its agent, which keeps the agent's promises and runs make-believe programs.
import type { Clock } from "../../src/base/clock.js";
import { SkyliftError } from "../../src/base/errors.js";
import { Signal } from "../../src/base/signal.js";
import type { AgentCalls, Assignment, Exit, JobReport } from "../../src/protocol/agent.js";
import type { Handlers } from "../../src/protocol/channel.js";

/** One node's process. */
export interface Rank {
  readonly node: SimNode;
  readonly assignment: Assignment;
  readonly isRunning: boolean;
  exit(code: number, metrics?: string): void;
}

export interface Programs {
  start(rank: Rank): void;
  /** It has been killed, or its machine has. */
  onKilled(rank: Rank): void;
}

const setupMs = 2000;

class SimJob implements Rank {
  readonly report: JobReport;
  metrics = "";
  isClosed = false;

  constructor(
    readonly node: SimNode,
    readonly assignment: Assignment,
  ) {
    const { job, setup } = assignment;
    this.report = { job, phase: "setup", port: 10_000, ranks: [], setup: setup && { startedAt: node.clock.now() } };
    if (setup) node.setups++;
    node.clock.after(setup ? setupMs : 0, () => {
      if (this.report.phase !== "setup") return;
      if (this.report.setup) this.report.setup.exit = { code: 0, at: node.clock.now(), stopped: false };
      this.report.phase = "ready";
      if (assignment.allotment) node.changed(this.report);
      else this.release();
    });
  }

  get isRunning(): boolean {
    return this.report.phase === "run";
  }

  release(): void {
    const { run } = this.assignment;
    if (this.report.phase !== "ready") return;
    this.report.phase = run ? "run" : "done";
    if (run) {
      this.report.ranks = [{ rank: run.nodeRank, startedAt: this.node.clock.now() }];
      this.node.programs.start(this);
    }
    this.node.changed(this.report);
  }

  exit(code: number, metrics = ""): void {
    if (!this.isRunning) return;
    [this.metrics, this.report.hasMetrics] = [metrics, metrics !== ""];
    this.end({ code, stopped: false });
  }

  kill(how: Omit<Exit, "at">): void {
    const wasRunning = this.isRunning;
    if (this.report.phase === "done") return;
    // After a restart, a job that had no process just waits on.
    if (how.lost && !wasRunning && (!this.report.setup || this.report.setup.exit)) return;
    this.report.interrupted = how.stopped;
    this.end(how);
    if (wasRunning) this.node.programs.onKilled(this);
  }

  private end(how: Omit<Exit, "at">): void {
    for (const stream of [this.report.setup ?? [], this.report.ranks].flat())
      stream.exit ??= { ...how, at: this.node.clock.now() };
    this.report.phase = "done";
    this.node.changed(this.report);
  }
}

export class SimNode {
  gpus: string[] = [];
  setups = 0;
  isErased = false;
  /** The present agent's way to the server. */
  onReport: ((report: JobReport) => void) | undefined;
  readonly jobs = new Map<number, SimJob>();
  private readonly signal = new Signal();

  constructor(
    readonly id: string,
    readonly host: string,
    readonly clock: Clock,
    readonly programs: Programs,
  ) {}

  changed(report: JobReport): void {
    this.onReport?.(report);
    this.signal.notify();
  }

  /** The power goes. */
  crash(): void {
    this.onReport = undefined;
    for (const job of this.jobs.values())
      job.kill({ code: null, stopped: false, lost: true, problem: "its runner died" });
  }

  handlers(leave: () => void): Partial<Handlers<AgentCalls>> {
    const stop = (job: SimJob | undefined): void => job?.kill({ code: 143, stopped: true });
    const forget = (number: number): null => {
      stop(this.jobs.get(number));
      this.jobs.delete(number);
      return null;
    };
    const find = (number: number): SimJob => {
      const job = this.jobs.get(number);
      if (!job) throw new SkyliftError("not_found", "the node has no record of the job");
      return job;
    };
    return {
      hello: ({ capacity, jobs }) => {
        [this.gpus, this.isErased] = [capacity.gpus.map(({ id }) => id), this.isErased && jobs.length === 0];
        for (const number of this.jobs.keys()) if (!jobs.includes(number)) forget(number);
        return { home: "/home" };
      },
      ping: () => this.clock.now(),
      submit: ({ assignment, started }) => {
        if (!started && !this.jobs.has(assignment.job)) this.jobs.set(assignment.job, new SimJob(this, assignment));
        this.changed(find(assignment.job).report);
        return 0;
      },
      release: ({ job }) => find(job).release() ?? null,
      read: async ({ job: number, rank, offset }) => {
        const job = find(number);
        await this.signal.until(() => job.isClosed || (rank === undefined && job.report.setup?.exit !== undefined));
        return Buffer.from(rank === -1 ? job.metrics.slice(offset) : "");
      },
      close: ({ job: number, kill }) => {
        const job = this.jobs.get(number);
        if (!job) return null;
        if (kill) stop(job);
        job.isClosed = true;
        this.signal.notify();
        return { report: job.report, hasOutputs: false };
      },
      forget: ({ job }) => forget(job),
      setHosts: () => true,
      shutdown: ({ erase }) => {
        for (const number of this.jobs.keys()) forget(number);
        this.isErased = erase !== "never";
        leave();
        return [];
      },
    };
  }
}
