import { closeSync, existsSync, type FSWatcher, mkdirSync, openSync, readdirSync, watch } from "node:fs";
import { join } from "node:path";
import { systemClock } from "../base/clock.js";
import { readAt, tryStat } from "../base/disk.js";
import { unlessMissing } from "../base/errors.js";
import { Signal } from "../base/signal.js";
import {
  type AgentCalls,
  type Assignment,
  type Capacity,
  type JobReport,
  metricsRank,
  type StreamReport,
} from "../protocol/agent.js";
import { Auxiliary } from "./auxiliary.js";
import { prepareExports } from "./exports.js";
import { writeScripts } from "./job-scripts.js";
import { type Journal, updateJournal, writeJournal } from "./journal.js";
import type { NodeDir } from "./node-dir.js";
import { endMarked, type Stage } from "./processes.js";
import { localRanks, rankEnv, visibleGpus } from "./rank-env.js";
import { keepResults, type ResultFolder } from "./results.js";
import { Runner } from "./runner.js";
import type { Services } from "./services.js";
import { Settlement } from "./settlement.js";

// Covers what no event reports: an adopted wrapper's death, and file systems that cannot be watched.
const recheckMs = 1000;
const maxReadBytes = 256 * 1024;

const streamName = (rank: number | undefined): string =>
  rank === undefined ? "setup" : rank === metricsRank ? "metrics" : `run-${rank}`;

export type Ending = Pick<Parameters<AgentCalls["close"]>[0], "access" | "graceMs">;

/** This node's part of a job that has been given resources. Its whole state can be read back from its folder. */
export class Job {
  readonly dir: string;
  readonly settlement: Settlement;
  readonly auxiliary: Auxiliary | undefined;
  private readonly node: NodeDir;
  /** Comes with each `submit`, since it is never stored. No process starts without it. */
  private secrets: Record<string, string> | undefined;
  private readonly runners = new Map<string, Runner>();
  private readonly ranks: number[];
  private readonly changed = new Signal();
  private stopping: Promise<void> | undefined;
  private stopped = false;
  private deadline: { killAt: number } | undefined;
  private hasMetrics = false;
  /** Where each stream ends, fixed once nothing more of it matters. */
  private readonly ends = new Map<string, number>();
  private closed = false;
  private watcher: FSWatcher | undefined;
  private recheck: NodeJS.Timeout | undefined;
  private cancelDeadline: (() => void) | undefined;
  private lastReport = "";

  static admit(services: Services, given: Assignment, allotment: Capacity, port: number): Journal {
    const { node, mounts } = services;
    const { secrets: _, access: __, ...assignment } = given;
    const dir = node.path("jobs", String(assignment.job));
    mkdirSync(join(dir, "out"), { recursive: true });
    writeScripts(dir, assignment);
    for (const folder of Object.values(assignment.folders ?? {}))
      mkdirSync(node.mounts.locate(folder), { recursive: true });
    prepareExports(services, assignment.exports ?? []);
    const journal = { assignment, allotment, port, admittedAt: Date.now(), mounts: mounts.uses };
    writeJournal(dir, journal, { durable: true });
    return journal;
  }

  /** `capacity` is the whole node's, all of whose GPUs `setup` may see. */
  constructor(
    services: Services,
    readonly journal: Journal,
    private readonly capacity: () => Capacity,
    private readonly onReport: (report: JobReport) => void,
  ) {
    const { assignment, allotment, admittedAt } = journal;
    this.node = services.node;
    this.dir = this.node.path("jobs", String(assignment.job));
    const host = {
      dir: this.dir,
      number: assignment.job,
      succeeded: async () => (await this.changed.until(() => this.processPhase === "done")) && this.hasSucceeded,
      keep: (folder: ResultFolder) => this.keep(folder),
    };
    this.settlement = new Settlement(services, journal, host, () => this.advance());
    if (assignment.run?.graceMs !== undefined) {
      const { notice } = this.settlement;
      this.auxiliary = new Auxiliary(services, journal, { dir: this.dir, notice, onChange: () => this.advance() });
    }
    this.ranks = localRanks(assignment.run, allotment);
    for (const name of [...(assignment.setup ? ["setup"] : []), ...this.ranks.map(streamName)]) {
      this.runners.set(
        name,
        new Runner(join(this.dir, name), (ms) =>
          ms > 0 ? setTimeout(() => this.advance(), ms).unref() : setImmediate(() => this.advance()),
        ),
      );
    }
    this.recheck = setInterval(() => this.advance(), recheckMs);
    try {
      this.watcher = watch(this.dir, (_, name) => {
        const isNews = !name?.endsWith(".log") || (name === "metrics.log" && !this.hasMetrics);
        if (isNews) this.advance();
        else this.changed.notify();
      });
      this.watcher.on("error", () => {});
    } catch {
      // Out of inotify watches: the timer alone will do.
    }
    if (assignment.runtimeMs !== undefined) {
      this.cancelDeadline = systemClock.after(admittedAt + assignment.runtimeMs - Date.now(), () => {
        this.advance();
        if (this.processPhase !== "done") void this.stop({ timedOut: true });
      });
    }
  }

  get phase(): JobReport["phase"] {
    const phase = this.processPhase;
    if (phase === "ready" && !this.settlement.isRestored) return "setup";
    return phase === "done" && !this.settlement.isSettled ? this.stage : phase;
  }

  private get hasSucceeded(): boolean {
    const { released, faults = [] } = this.journal;
    return (
      released !== undefined &&
      faults.length === 0 &&
      !this.wasInterrupted &&
      [...this.runners.values()].every(({ ending }) => ending?.code === 0)
    );
  }

  private get wasInterrupted(): boolean {
    const { stop, dismissedAt, uncommitted = false } = this.journal;
    return uncommitted || (stop !== undefined && stop.running.length > 0 && dismissedAt === undefined);
  }

  private get processPhase(): JobReport["phase"] {
    if (this.journal.stop) return this.stopped ? "done" : this.stage;
    if (this.stage === "run") {
      return this.ranks.every((rank) => this.runners.get(streamName(rank))?.ending) ? "done" : "run";
    }
    const setup = this.runners.get("setup");
    return setup && setup.ending?.code !== 0 ? "setup" : "ready";
  }

  private get stage(): Stage {
    return this.journal.released ? "run" : "setup";
  }

  report(): JobReport {
    const { assignment, admittedAt, released, port, stop, faults, notices } = this.journal;
    const stream = (name: string, startedAt: number): StreamReport | undefined => {
      const runner = this.runners.get(name);
      if (!runner?.isStarted) return undefined;
      return { startedAt, exit: runner.ending && { ...runner.ending, stopped: stop?.running.includes(name) ?? false } };
    };
    const ranks = this.ranks.flatMap((rank) => {
      const report = released && stream(streamName(rank), released.at);
      return report ? { rank, ...report } : [];
    });
    return {
      job: assignment.job,
      phase: this.phase,
      port,
      setup: stream("setup", admittedAt),
      ranks,
      hasMetrics: this.hasMetrics,
      hasOutputs: this.phase === "done" && this.hasOutputs,
      timedOutAt: stop?.timedOutAt,
      interrupted: this.wasInterrupted,
      dismissed: this.journal.dismissedAt !== undefined,
      faults,
      notices,
    };
  }

  /** Takes what is never stored on the node. */
  supply({ secrets, access }: Assignment): void {
    this.secrets = secrets;
    this.settlement.begin(access);
    this.advance();
  }

  /** Takes whatever step the files on disk call for. Safe to call at any time. */
  advance(): void {
    if (this.closed) return;
    const runners = [...this.runners.values()];
    for (const runner of runners) runner.check();
    this.hasMetrics ||= this.sizeOf("metrics") > 0;
    const setup = this.runners.get("setup");
    if (setup?.ending && !this.ends.has("setup")) this.ends.set("setup", setup.size);
    if (this.processPhase !== "done") this.settlement.checkMounts();
    const hasFailed = this.journal.faults || runners.some(({ ending }) => ending && ending.code !== 0);
    if (this.journal.stop || hasFailed || this.auxiliary?.isOverdue) void this.stop();
    else {
      if (this.phase === "ready" && !this.journal.assignment.allotment) this.markReleased([this.journal.port]);
      this.startProcesses();
    }
    // A last commit needs the credentials, which a new agent has yet to be given.
    if (this.processPhase === "done" && this.secrets) void this.settlement.settle(this.hasSucceeded);
    if (this.phase === "done") this.rest();
    this.changed.notify();
    const report = this.report();
    const text = JSON.stringify(report);
    if (text === this.lastReport) return;
    this.lastReport = text;
    this.onReport(report);
  }

  release(ports: number[]): void {
    if (this.phase === "ready") this.markReleased(ports);
    this.advance();
  }

  async read(rank: number | undefined, offset: number): Promise<Uint8Array> {
    const name = streamName(rank);
    return this.changed.until(() => {
      const end = this.sizeOf(name);
      if (end > offset) return readAt(join(this.dir, `${name}.log`), offset, Math.min(end - offset, maxReadBytes));
      return this.ends.has(name) || !this.streamNames.includes(name) ? new Uint8Array() : undefined;
    });
  }

  /** Without `kill`, what the job left running in the background lives on. */
  async close(kill: boolean, { access, graceMs }: Ending = {}): Promise<void> {
    if (kill && !this.closed) {
      if (graceMs !== undefined) {
        this.deadline ??= { killAt: Infinity };
        this.deadline.killAt = Math.min(this.deadline.killAt, Date.now() + graceMs);
      }
      const stopped = this.stop();
      if (access) this.settlement.begin(access);
      await stopped;
      await this.settlement.settle(this.hasSucceeded);
    }
    for (const name of this.streamNames) this.ends.set(name, this.sizeOf(name));
    this.hasMetrics = this.sizeOf("metrics") > 0;
    this.closed = true;
    this.rest();
    this.watcher?.close();
    this.changed.notify();
  }

  /** Whether its CPUs and GPUs are still in use. */
  get holdsResources(): boolean {
    return !this.closed && this.phase !== "done";
  }

  get outputBytes(): number {
    return this.streamNames.reduce((sum, name) => sum + this.sizeOf(name), 0);
  }

  get hasOutputs(): boolean {
    return (unlessMissing(() => readdirSync(join(this.dir, "out"))) ?? []).length > 0;
  }

  markFetched(): void {
    closeSync(openSync(join(this.dir, "fetched"), "w"));
  }

  get hasUnfetchedOutputs(): boolean {
    return this.hasOutputs && !existsSync(join(this.dir, "fetched"));
  }

  /** Moves a folder to where it outlasts the job, and gives that place. */
  keep(folder: ResultFolder): string {
    return keepResults(this.node.home, this.dir, this.journal.assignment.job, folder);
  }

  private get streamNames(): string[] {
    return [...this.runners.keys(), "metrics"];
  }

  private sizeOf(stream: string): number {
    return this.ends.get(stream) ?? tryStat(join(this.dir, `${stream}.log`))?.size ?? 0;
  }

  private rest(): void {
    clearInterval(this.recheck);
    this.cancelDeadline?.();
    this.auxiliary?.end();
    this.watcher?.unref();
  }

  private markReleased(ports: number[]): void {
    this.journal.released = { port: ports[0] ?? 0, ports, at: Date.now() };
    updateJournal(this.dir, this.journal);
  }

  private startProcesses(): void {
    const { assignment, allotment, released } = this.journal;
    const start = (name: string, stage: Stage, env: () => Record<string, string>): void => {
      const runner = this.runners.get(name);
      if (!runner || runner.isStarted || !this.secrets) return;
      const mark = this.node.marks.of(assignment.job, stage);
      const command = (): string[] => this.node.scriptCommand(join(this.dir, `${stage}.sh`));
      runner.start(this.node.path("lib/wrapper.sh"), mark, command, {
        ...this.node.env,
        SKYLIFT_OUT: join(this.dir, "out"),
        SKYLIFT_METRICS: join(this.dir, "metrics.log"),
        ...Object.fromEntries(
          Object.entries(assignment.folders ?? {}).map(([name, folder]) => [name, this.node.mounts.locate(folder)]),
        ),
        ...env(),
        ...this.secrets,
      });
    };
    const { setup, run } = assignment;
    if (!released) start("setup", "setup", () => ({ ...visibleGpus(this.capacity()), ...setup?.env }));
    else if (run) {
      const { checkpoints } = this.settlement;
      const env = {
        ...run.env,
        ...(checkpoints && { SKYLIFT_CHECKPOINT_DIR: checkpoints.folder.path }),
        ...this.auxiliary?.env,
      };
      const { port, ports = [port] } = released;
      if (this.secrets) this.auxiliary?.begin();
      for (const rank of this.ranks) {
        start(streamName(rank), "run", () => ({ ...rankEnv(run, allotment, rank, ports), ...env }));
      }
    }
  }

  /** Ends the stage that is under way, with all its descendants. What a finished `setup` started belongs to the cluster. */
  private stop({ timedOut = false } = {}): Promise<void> {
    if (!this.journal.stop) {
      const running = [...this.runners].filter(([, runner]) => !runner.hasExited).map(([name]) => name);
      this.journal.stop = { running, timedOutAt: timedOut ? Date.now() : undefined };
      updateJournal(this.dir, this.journal);
    }
    this.settlement.checkpoints?.stop();
    this.stopping ??= this.endProcesses();
    return this.stopping;
  }

  private async endProcesses(): Promise<void> {
    const { job, graceMs } = this.journal.assignment;
    const mark = this.node.marks.of(job, this.stage);
    const unfinished = (): boolean =>
      [...this.runners.values()].some((runner) => {
        runner.check();
        return runner.isStarted && !runner.ending;
      });
    this.deadline ??= { killAt: Date.now() + graceMs };
    await endMarked((other) => other === mark, this.deadline, unfinished);
    this.stopped = true;
    this.advance();
  }
}
