import { explain, SkyliftError } from "../../base/errors.js";
import { Signal } from "../../base/signal.js";
import type { Assignment, Capacity, JobReport } from "../../protocol/agent.js";
import { activeJobStatuses, type JobStatus } from "../../protocol/status.js";
import { JobFiles } from "../../state/job-files.js";
import type { JobOutcome, JobRecord } from "../../state/records.js";
import { noProgress } from "../../sync/transfer.js";
import type { Context } from "../context.js";
import type { Agent } from "../nodes/link.js";
import { Reconciler } from "../reconciler.js";
import { assign } from "./assignment.js";
import { gangNodes, rolesOf, setsUp } from "./layout.js";
import { Member } from "./member.js";
import { mergeOutputs, renamedNotice } from "./outputs.js";
import { type JobSecrets, needsStaging, type Site, Staging } from "./staging.js";
import { activeStatus, decide, describePreemption, exitsOf, type GangView, judge } from "./verdict.js";

export interface GangHost extends Site {
  /** The job's status, its hold on resources or what holds it up has changed. */
  onJobChange(gang: Gang): void;
}

const rankOf = (status: JobStatus): number => (activeJobStatuses as readonly JobStatus[]).indexOf(status);

/** Sees one job through, from copying its files to its final status. */
export class Gang {
  /** Fires on anything that a follower of the job would show. */
  readonly changed = new Signal();
  /** Of the files on their way to or from the nodes. */
  progress = noProgress();
  private readonly files: JobFiles;
  private readonly reconciler: Reconciler;
  private members: Member[] | undefined;
  private ending: { kill: boolean } | undefined;
  private mayStage = false;
  private staged: { notices: string[] } | { failure: string; lostNodes?: number[] } | undefined;
  private readonly staging = new AbortController();

  constructor(
    private readonly context: Context,
    private readonly host: GangHost,
    readonly job: JobRecord,
  ) {
    this.files = new JobFiles(context.home, job);
    this.reconciler = new Reconciler(
      context,
      () => this.step(),
      () => this.announce(),
    );
    this.enlist();
  }

  /** What holds the job up for now, if it is not its own work. */
  get problem(): string | undefined {
    const links = this.members?.filter((member) => !member.isFinished).map((member) => member.link) ?? this.host.links;
    return links.find((link) => link.trouble)?.trouble?.error.message ?? this.reconciler.problem;
  }

  /** The job's share of each node, for as long as it needs it. */
  get holdings(): readonly (Capacity | null)[] {
    return this.members?.every((member) => member.closed || member.lost) ? [] : (this.job.allotments ?? []);
  }

  /** Whether its record says what its nodes would. */
  get hasCaughtUp(): boolean {
    if (!this.members || this.job.endedAt !== null || this.problem) return true;
    const isOver = this.members.every(({ report }) => report?.phase === "done");
    return (
      !isOver &&
      this.members.every((member) => member.hasCaughtUp) &&
      rankOf(activeStatus(this.members)) <= rankOf(this.job.status)
    );
  }

  get isCopying(): boolean {
    return this.reconciler.isBusyWith("stage") || (this.members?.some((member) => member.closed?.hasOutputs) ?? false);
  }

  get isSettingUp(): boolean {
    return this.job.spec.setup !== undefined && this.job.status !== "RUNNING" && this.holdings.length > 0;
  }

  poke(): void {
    this.reconciler.poke();
    this.changed.notify();
  }

  /** Its turn has come to copy its files. */
  startStaging(): void {
    if (!this.mayStage) this.reconciler.poke();
    this.mayStage = true;
  }

  async admit(allotments: (Capacity | null)[]): Promise<void> {
    await this.context.store.updateJob(this.job, { allotments });
    this.enlist();
  }

  /** Hands the job to each agent that does not have it. The queue calls this in job order. */
  dispatch(): void {
    if (this.ending || this.job.cancelledAt !== null || this.job.preemption) return;
    const { record, links } = this.host;
    for (const member of this.members ?? []) {
      const assignment = () =>
        assign(
          record,
          links.map(({ node }) => node),
          this.job,
          member.link.node,
          { secrets: { ...this.token(), ...this.secrets().variables }, access: this.access() },
        );
      member.submit(assignment, this.job.status === "RUNNING", (reason) => {
        member.lost = { at: this.context.clock.now(), reason };
        this.poke();
      });
    }
  }

  onReport(node: number, report: JobReport): void {
    this.members?.find((member) => member.node === node)?.accept(report);
    this.reconciler.poke();
  }

  /** For passing a call from one of the job's nodes on to another. */
  agentOf(node: number): Agent {
    const member = this.members?.find((other) => other.node === node);
    if (!member || member.lost) throw new SkyliftError("conflict", `${member?.name ?? "A node"} was lost.`);
    if (!member.link.agent) throw new SkyliftError("unreachable", `${member.name} cannot be reached.`);
    return member.link.agent;
  }

  async cancel(): Promise<void> {
    if (this.job.cancelledAt === null) {
      await this.context.store.updateJob(this.job, { cancelledAt: this.context.clock.now() });
    }
    const { preemption, number, spec } = this.job;
    // A cancel need not wait out a long notice.
    for (const { link } of preemption ? (this.members ?? []) : [])
      link.agent?.notify("close", { job: number, kill: true, graceMs: spec.graceMs });
    this.staging.abort();
    this.poke();
  }

  /** The nodes go at `deadline`. Every rank is told at once, and has until then. */
  async preempt(nodes: number[], deadline: number): Promise<void> {
    const earlier = this.job.preemption ?? { at: this.context.clock.now(), deadline, nodes: [] };
    if (this.job.preemption && nodes.every((node) => earlier.nodes.includes(node))) return;
    await this.save({ preemption: { ...earlier, nodes: [...new Set([...earlier.nodes, ...nodes])] } });
    this.staging.abort();
    this.poke();
  }

  /** Ends a job that has not reached any node. */
  fail(reason: string, lostNodes?: number[]): Promise<void> {
    return this.end("FAILED_DRIVER", { exitCode: null, reason, ranks: [], hasOutputs: false, lostNodes });
  }

  private secrets(): JobSecrets {
    return this.job.sealedSecrets === null
      ? { variables: {}, git: {} }
      : this.context.vault.open(this.job.sealedSecrets);
  }

  /** By which a framework's ranks can tell each other from strangers. */
  private token(): Record<string, string> {
    const { clusterId, number, spec } = this.job;
    return spec.framework ? { SKYLIFT_JOB_TOKEN: this.context.vault.derive(`job ${clusterId} ${number}`) } : {};
  }

  private access(): Assignment["access"] {
    const { checkpoint } = this.job.spec;
    if (!checkpoint) return undefined;
    const { remotes = {} } = this.secrets();
    const urls = [checkpoint.store, checkpoint.from ?? []].flat();
    return Object.fromEntries(urls.map((url) => [url, this.host.mounts.access(url, remotes)]));
  }

  private enlist(): void {
    const { allotments, spec, number } = this.job;
    const links = allotments && this.host.links.filter(({ node }) => setsUp(spec, node.rank) || allotments[node.rank]);
    this.members = links?.map(
      (link) => new Member(link, number, this.files, this.reconciler, () => this.changed.notify()),
    );
  }

  private async step(): Promise<void> {
    if (this.members) return this.supervise(this.members);
    // The next job's files must not be copied while this one's still are.
    if (this.reconciler.isBusyWith("stage")) return;
    if (this.job.cancelledAt !== null) {
      return this.end("CANCELLED", { exitCode: null, reason: null, ranks: [], hasOutputs: false });
    }
    const { links } = this.host;
    const { preemption } = this.job;
    if (preemption) {
      return this.fail(
        describePreemption(
          links.map(({ node, name }) => ({ node: node.rank, name })),
          preemption,
        ),
        preemption.nodes,
      );
    }
    // A managed job's attempt needs every node, and would otherwise wait for ever for its turn.
    const lost = links.filter(
      (link) =>
        link.writtenOff ?? (this.job.spec.attempt !== undefined && link.isOverdue && links.some(({ agent }) => agent)),
    );
    if (lost[0] && links.length - lost.length < this.job.spec.numNodes) {
      return this.fail(
        `${lost[0].name} was lost: ${lost[0].writtenOff ?? lost[0].silence}`,
        lost.map(({ node }) => node.rank),
      );
    }
    if (this.job.status === "INIT" && this.mayStage) return this.copyFiles();
  }

  private async copyFiles(): Promise<void> {
    const { links } = this.host;
    const { setup, run } = this.job.spec;
    if (!needsStaging(this.job, this.host)) this.staged = { notices: [] };
    const lost = links.filter((link) => link.isOverdue);
    const lostNodes = lost.map(({ node }) => node.rank);
    if (lost[0])
      this.staged ??= { failure: `its files could not be copied. ${lost[0].trouble?.error.message}`, lostNodes };
    if (!this.staged) {
      if (links.every((link) => link.agent)) this.reconciler.background("stage", () => this.tryStaging());
      return this.changed.notify();
    }
    if ("failure" in this.staged) return this.fail(this.staged.failure, this.staged.lostNodes);
    const { notices } = this.staged;
    if (setup === undefined && run === undefined) {
      return this.end("SUCCEEDED", { exitCode: 0, reason: null, ranks: [], hasOutputs: false }, notices);
    }
    await this.save({ status: "PENDING", notices });
  }

  private async tryStaging(): Promise<void> {
    const { home } = this.context;
    const agents = this.host.links.map(({ agent }) => agent);
    this.progress = noProgress();
    try {
      const staging = new Staging(
        this.context,
        this.host,
        this.job,
        this.secrets(),
        this.progress,
        this.staging.signal,
      );
      this.staged = { notices: await staging.run() };
    } catch (error) {
      const { code, message } = explain(error, home);
      // A cut link is tried again. A store that cannot be reached has been tried enough.
      if (code === "unreachable" && !agents.every((agent) => agent?.isOpen)) throw error;
      this.staged = { failure: message.replace(/\.$/, "") };
    } finally {
      this.progress = noProgress();
    }
  }

  private async supervise(members: Member[]): Promise<void> {
    this.giveUpOnSilent(members);
    const { cancelledAt, preemption, spec } = this.job;
    const roles = rolesOf(this.job);
    // A plain job's node keeps such results, for its user to fetch.
    const parts = members.map(({ node, name, report, lost, aliveAt, lostResults }) => ({
      node,
      name,
      report,
      lost,
      aliveAt,
      lostResults: lostResults && spec.attempt !== undefined,
      isAuxiliary: roles.get(node)?.graceMs !== undefined,
    }));
    const view: GangView = { parts, cancelledAt, preemption, runtimeMs: spec.runtimeMs };
    const now = this.context.clock.now();
    const graceMs = preemption
      ? Math.max(0, Math.min(preemption.deadline - now, cancelledAt === null ? Infinity : spec.graceMs))
      : undefined;
    const decision = decide(view, gangNodes(this.job));
    if (decision.action === "end") this.ending ??= { kill: decision.kill };
    for (const member of members) {
      member.followLogs();
      if (this.ending)
        member.finish({ kill: this.ending.kill, now, graceMs, access: () => this.access() }, this.progress);
      else if (decision.action === "release" && member.report?.phase === "ready") {
        member.link.agent?.notify("release", { job: this.job.number, ports: decision.ports });
      } else if (decision.action === "dismiss" && member.report?.phase === "run" && !member.report.dismissed) {
        member.link.agent?.notify("dismiss", { job: this.job.number });
      }
    }
    const fresh = new Set(
      members.flatMap(({ report }) => report?.notices ?? []).filter((text) => !this.job.notices.includes(text)),
    );
    if (fresh.size > 0) await this.save({ notices: [...this.job.notices, ...fresh] });
    if (this.ending && members.every((member) => member.isFinished)) return this.conclude(view, members);
    if (this.ending) this.announce();
    const status = activeStatus(members);
    if (rankOf(status) > rankOf(this.job.status)) await this.save({ status, startedAt: this.startedAt(members) });
  }

  /** Unreachable is not dead: if no node answers, it may be this machine that is offline, and the job may be doing fine. */
  private giveUpOnSilent(members: Member[]): void {
    const { cancelledAt, preemption } = this.job;
    const holdsOthersUp = cancelledAt !== null || members.some((member) => member.link.agent);
    for (const member of members.filter(({ isFinished }) => !isFinished)) {
      const at = this.context.clock.now();
      const isStuck = !member.link.agent || (member.closed && this.reconciler.problem);
      if (this.host.record.goal === "forgotten" && isStuck) member.lost = { at, reason: "its cluster was purged" };
      else if (member.link.writtenOff) member.lost = { at, reason: member.link.writtenOff };
      else if (!member.link.agent && preemption?.nodes.includes(member.node) && at >= preemption.deadline) {
        member.lost = { at, reason: "it was pre-empted" };
      } else if (holdsOthersUp && member.link.isOverdue) member.lost = { at, reason: member.link.silence };
    }
  }

  private startedAt(members: Member[]): number | null {
    const starts = members.flatMap(({ report }) => (report?.setup ?? report?.ranks[0])?.startedAt ?? []);
    return this.job.startedAt ?? (starts.length > 0 ? Math.round(Math.min(...starts)) : null);
  }

  private async conclude(view: GangView, members: Member[]): Promise<void> {
    const renamed = await mergeOutputs(
      this.files,
      members.filter((member) => member.closed?.hasOutputs).map((member) => member.node),
    );
    const comeback = this.host.record.manager
      ? ""
      : ` If it comes back, its outputs are kept there as ~/unfetched-outputs-${this.job.number}.`;
    const notices = members.flatMap(({ name, lost, report, outputsProblem }) => [
      ...(lost ? [`The end of the logs and outputs of ${name} may be missing: ${lost.reason}.${comeback}`] : []),
      ...(outputsProblem ? [`Not all of $SKYLIFT_OUT came back from ${name}. ${outputsProblem}`] : []),
      ...exitsOf(report).flatMap((exit) => (exit?.code === 0 && exit.problem ? `On ${name}, ${exit.problem}.` : [])),
    ]);
    if (renamed.length > 0) notices.push(renamedNotice(renamed));
    const { status, outcome } = judge(view);
    for (const { name, report } of members) {
      const faults = (report?.faults ?? []).map(({ reason }) => reason.replace(/\.$/, ""));
      notices.push(...faults.flatMap((reason) => (outcome.reason?.includes(reason) ? [] : `On ${name}, ${reason}.`)));
    }
    const unstored = members.some(({ outputsProblem, report }) => outputsProblem ?? report?.faults) || undefined;
    const exits = members.flatMap(({ report }) => exitsOf(report).flatMap((exit) => exit?.at ?? []));
    // It may have ended long before a server heard of it.
    const endedAt = exits.length > 0 && !members.some(({ lost }) => lost) ? Math.round(Math.max(...exits)) : undefined;
    await this.end(status, { ...outcome, hasOutputs: this.files.hasOutputs, unstored }, notices, {
      startedAt: this.startedAt(members),
      endedAt,
    });
    for (const { link } of members) link.agent?.notify("forget", { job: this.job.number });
  }

  private async end(
    status: JobStatus,
    outcome: JobOutcome,
    notices: string[] = [],
    times: Partial<JobRecord> = {},
  ): Promise<void> {
    const endedAt = times.endedAt ?? this.context.clock.now();
    await this.save({
      ...times,
      status,
      outcome,
      notices: [...this.job.notices, ...notices],
      sealedSecrets: null,
      endedAt,
    });
    this.reconciler.stop();
  }

  private async save(change: Partial<JobRecord>): Promise<void> {
    await this.context.store.updateJob(this.job, change);
    this.announce();
  }

  private announce(): void {
    this.host.onJobChange(this);
    this.changed.notify();
  }
}
