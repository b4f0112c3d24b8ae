import { explain, SkyliftError } from "../../base/errors.js";
import { formatList } from "../../base/format.js";
import { Mutex, Signal } from "../../base/signal.js";
import type { Provider } from "../../providers/provider.js";
import type { ClusterRecord, NodeRecord } from "../../state/records.js";
import { folderHandlers } from "../../storage/folder.js";
import type { Context } from "../context.js";
import { JobQueue } from "../jobs/queue.js";
import { type Agent, type AgentHandlers, Link } from "../nodes/link.js";
import { Reconciler } from "../reconciler.js";
import { type Grant, grantsOf, permits } from "../storage/grants.js";
import { ClusterMounts } from "../storage/mounts.js";
import { type ClusterStep, nextStep } from "./next-step.js";

const sessionCheckMs = 10_000;

/** Brings one cluster to its goal, and keeps it there. */
export class Cluster {
  readonly changed = new Signal();
  readonly links: Link[];
  readonly queue: JobQueue;
  /** Held while a job is added or the goal changes, so that autostop never takes a cluster that has just got work. */
  readonly admission = new Mutex();
  /** Why the last try to bring it up was given up. */
  failure: SkyliftError | undefined;
  private readonly reconciler: Reconciler;
  private readonly mounts: ClusterMounts;
  /** The nodes that have been shut down for the present goal, each with the results that only it has. */
  private readonly shutDown = new Map<string, string[]>();
  private lastBusyAt = 0;
  private hasSessions = false;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly context: Context,
    readonly provider: Provider,
    readonly record: ClusterRecord,
    readonly nodes: NodeRecord[],
  ) {
    this.reconciler = new Reconciler(
      context,
      () => this.step(),
      () => this.changed.notify(),
    );
    this.mounts = new ClusterMounts(context, provider, record, nodes);
    this.links = nodes.map((node) => this.linkTo(node));
    const onEmpty = (): void => {
      if (record.autostop?.wait_for !== "none") this.lastBusyAt = context.clock.now();
      this.poke();
    };
    this.queue = new JobQueue(context, record, this.links, this.mounts, onEmpty, () => this.changed.notify());
  }

  /** What keeps it from its goal for now. */
  get problem(): string | undefined {
    const gone = this.record.goal === "up" ? this.links.find((link) => link.isGone) : undefined;
    if (gone) return `The machine of ${gone.name} is gone. Take the cluster down.`;
    return this.links.find((link) => link.trouble)?.trouble?.error.message ?? this.ownProblem ?? this.queue.jobProblem;
  }

  /** A problem that holds up all of its jobs. */
  get ownProblem(): string | undefined {
    return this.reconciler.problem ?? this.queue.problem;
  }

  /** Whether the server has nothing to do for it until the next command. */
  get isSettled(): boolean {
    const { goal, status, autostop } = this.record;
    return (
      this.queue.gangs.size === 0 &&
      (goal === "up" ? status === "UP" && !autostop : goal === "stopped" && status === "STOPPED")
    );
  }

  /** Whether it is on its way to being stopped or down, or is about to be. */
  get isLeaving(): boolean {
    const { action } = this.next();
    return this.record.endedAt === null && !this.hasSessions && action !== "wait" && action !== "provision";
  }

  get grants(): Grant[] {
    return grantsOf(
      this.record,
      [...this.queue.gangs.values()].map(({ job }) => job),
    );
  }

  /** Puts another node in the place of one that has been moved out. No job may be under way. */
  async swap(node: NodeRecord): Promise<void> {
    const old = this.links[node.rank];
    [this.nodes[node.rank], this.links[node.rank]] = [node, this.linkTo(node)];
    await old?.close();
  }

  /** Makes these its nodes, once they are stored as such. No job may be under way. */
  async setNodes(nodes: NodeRecord[]): Promise<void> {
    const links = nodes.map((node) => this.links.find((link) => link.node === node) ?? this.linkTo(node));
    const dropped = this.links.filter((link) => !links.includes(link));
    this.nodes.splice(0, Infinity, ...nodes);
    this.links.splice(0, Infinity, ...links);
    await Promise.all(dropped.map((link) => link.close()));
  }

  private linkTo(node: NodeRecord): Link {
    return new Link(this.context, this.provider, node, {
      hello: () => ({ cluster: this.record.name, jobs: [...this.queue.gangs.keys()] }),
      handlers: () => this.handlersFor(node),
      onChange: () => this.poke(),
    });
  }

  private handlersFor(node: NodeRecord): AgentHandlers {
    const { gangs } = this.queue;
    const agentOf = (job: number, rank: number): Agent => {
      const gang = gangs.get(job);
      if (!gang) throw new SkyliftError("conflict", "The job has ended.");
      return gang.agentOf(rank);
    };
    return {
      ...folderHandlers(this.mounts.root, (path, changes) => permits(this.grants, path, changes)),
      report: (report) => gangs.get(report.job)?.onReport(node.rank, report) ?? null,
      progress: (params) => this.mounts.onProgress(params),
      relay: ({ node: rank, ...call }) => agentOf(call.job, rank).call("checkpoint", call),
      relayMirror: ({ node: rank, ...call }) => agentOf(call.job, rank).call("mirror", call),
    };
  }

  private next(): ClusterStep {
    const idleSince = Math.max(this.record.idleSince, this.lastBusyAt);
    return nextStep({ ...this.record, idleSince }, this.queue.gangs.size, this.context.clock.now());
  }

  poke(): void {
    this.reconciler.poke();
    this.queue.pokeAll();
    this.changed.notify();
  }

  async update(change: Partial<ClusterRecord>): Promise<void> {
    const goal = this.record.goal;
    await this.context.store.updateCluster(this.record, change);
    if (goal !== this.record.goal) {
      for (const [id, unstored] of this.shutDown) {
        if (!["forgotten", "discarded"].includes(this.record.goal) || goal === "stopped" || unstored.length > 0)
          this.shutDown.delete(id);
      }
    }
    this.poke();
  }

  private async step(): Promise<void> {
    const { record, queue } = this;
    const { clock } = this.context;
    this.cancelTimer?.();
    if (record.autostop && this.lastBusyAt > record.idleSince) {
      await this.context.store.updateCluster(record, { idleSince: this.lastBusyAt });
    }
    const step = this.next();
    if (step.action === "provision") this.reconciler.background("provision", () => this.provision());
    else if (step.action === "cancel_jobs") {
      await queue.cancel([...queue.gangs.values()].flatMap(({ job }) => (job.cancelledAt === null ? job.number : [])));
    } else if (step.action === "shut_down") await this.shutDownNodes();
    else if (step.action === "autostop") await this.autostop();
    else if (step.action === "wait" && step.untilMs !== undefined) this.wakeIn(step.untilMs - clock.now());
  }

  private wakeIn(ms: number): void {
    this.cancelTimer = this.context.clock.after(ms, () => this.reconciler.poke());
  }

  /** All nodes or none: if one fails, the cluster goes back to what it was. */
  private async provision(): Promise<void> {
    const { store, home, clock } = this.context;
    const results = await Promise.allSettled(
      this.links.map(async (link) => {
        const { node } = link;
        const alias = node.rank === 0 ? this.record.name : `${this.record.name}-worker${node.rank}`;
        if (!node.machine) {
          await store.updateNode(node, { machine: await this.provider.create(node.offer, { id: node.id, alias }) });
        }
        const agent = await link.connect();
        // If this fails, the next job tries again and says why.
        if (this.record.mounts?.length) await this.mounts.mount(agent, this.mounts.current).catch(() => {});
      }),
    );
    await this.admission.run(async () => {
      if (this.record.goal !== "up") return;
      const errors = results.flatMap((result) => (result.status === "rejected" ? explain(result.reason, home) : []));
      this.failure = errors[0];
      if (!this.failure) return this.update({ status: "UP", idleSince: clock.now(), wasUp: 1 });
      const reason = `its cluster could not be started. ${errors.map(({ message }) => message).join(" ")}`.replace(
        /\.$/,
        "",
      );
      for (const gang of [...this.queue.gangs.values()]) await gang.fail(reason);
      if (this.record.manager) return this.update({ goal: "discarded" });
      await this.update(this.record.wasUp ? { goal: "stopped", status: "STOPPED" } : { goal: "down" });
      if (this.record.wasUp) await Promise.all(this.links.map((link) => link.close()));
    });
  }

  private async autostop(): Promise<void> {
    const { autostop } = this.record;
    if (autostop?.wait_for === "jobs_and_ssh") {
      // A node that cannot be asked has no shell open from here either.
      const asked = this.links.map((link) =>
        link
          .connect()
          .then((agent) => agent.call("hasSessions", null))
          .catch(() => false),
      );
      this.hasSessions = (await Promise.all(asked)).includes(true);
      if (this.hasSessions) {
        this.changed.notify();
        this.lastBusyAt = this.context.clock.now();
        return this.wakeIn(Math.max(sessionCheckMs, autostop.idle_minutes * 60_000));
      }
    }
    await this.admission.run(async () => {
      if (this.next().action !== "autostop") return;
      await this.update({ goal: this.record.autostop?.down ? "down" : "stopped", status: "AUTOSTOPPING" });
    });
  }

  private async shutDownNodes(): Promise<void> {
    const { goal } = this.record;
    // A node may be half made, and what is being made must be known before it can be destroyed.
    if (this.reconciler.isBusyWith("provision") && goal !== "forgotten") return;
    const left = this.links.filter(({ node }) => !this.shutDown.has(node.id));
    for (const link of left) this.reconciler.background(link.node.id, () => this.shutDownNode(link, goal));
    if (left.some((link) => goal !== "forgotten" || !link.trouble)) return;
    await Promise.all(this.links.map((link) => link.close()));
    if (goal === "stopped") return this.update({ status: "STOPPED" });
    const held = this.links.flatMap(({ name, node }) => {
      const unstored = this.shutDown.get(node.id) ?? [];
      return unstored.length > 0 ? `${name} has ${formatList(unstored)}` : [];
    });
    if (goal === "down" && held.length > 0) return this.hold(held);
    await this.context.store.updateCluster(this.record, { sealedRemotes: null, endedAt: this.context.clock.now() });
    this.reconciler.stop();
    this.poke();
  }

  private hold(reasons: string[]): Promise<void> {
    const { name } = this.record;
    const way = `Run \`skylift start ${name}\` to save and remove them, or \`skylift down --purge ${name}\` to discard them.`;
    const held = `It was stopped rather than taken down, since it has results that are not stored: ${reasons.join("; ")}. ${way}`;
    return this.update({ goal: "stopped", status: "STOPPED", held });
  }

  /** A node with results that are stored nowhere else is only stopped, unless the cluster is purged. */
  private async shutDownNode(link: Link, goal: ClusterRecord["goal"]): Promise<void> {
    const { id, machine, home } = link.node;
    const erase = goal === "stopped" ? "never" : goal === "down" ? "if_stored" : "always";
    // Destroying a machine needs no word with it, unless it may have results.
    const isAsked = home !== null && !link.isGone && !(erase === "always" && this.provider.list && !link.agent);
    const unstored = isAsked ? await link.shutDown({ erase, mounts: this.mounts.orders(this.mounts.current) }) : [];
    await link.close();
    const isKept = erase === "never" || (erase === "if_stored" && unstored.length > 0);
    if (!isKept && machine) await this.provider.destroy(machine);
    // A cluster that is kept for another node's sake makes this one anew when it starts.
    if (!isKept && this.links.length > 1) await this.context.store.updateNode(link.node, { machine: null, home: null });
    if (!isKept || this.record.goal === goal) this.shutDown.set(id, isKept ? unstored : []);
  }
}
