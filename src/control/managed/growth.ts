import type { Placement } from "../../plan/placement.js";
import type { JobRecord, NodeRecord } from "../../state/records.js";
import type { Cluster } from "../clusters/cluster.js";
import type { Fleet } from "../clusters/fleet.js";
import { newCluster } from "../clusters/records.js";
import type { NodeOwner } from "./own-nodes.js";
import type { Need, Scheduler, Ticket } from "./scheduler.js";
import { Setbacks } from "./setbacks.js";

// Each resize costs a restart, so an attempt gets some work done first.
const minAttemptMs = 10_000;
const minNoticeMs = 30_000;

/** Finds an elastic task more nodes while it runs. They wait in a spare cluster, so that a failed launch harms nothing. */
export class Growth {
  private ticket: Ticket | undefined;
  private launching: Cluster | undefined;
  private cancelTimer: (() => void) | undefined;
  private readonly setbacks: Setbacks;
  private readonly key: string;

  constructor(
    private readonly fleet: Fleet,
    private readonly scheduler: Scheduler,
    private readonly owner: NodeOwner,
  ) {
    this.setbacks = new Setbacks(fleet.context.clock);
    this.key = `${owner.key}:spare`;
  }

  get clusters(): Cluster[] {
    return this.fleet.ownedBy(this.key);
  }

  /** While `job` runs: asks for what is missing, and stops the job once that is there. */
  async tend(cluster: Cluster, job: JobRecord): Promise<void> {
    const { clock } = this.fleet.context;
    const missing = this.owner.recipe.numNodes - cluster.nodes.length;
    if (missing <= 0 || job.status !== "RUNNING" || job.preemption) return;
    const spare = await this.spare();
    if (spare?.record.status === "INIT") return;
    const dueAt = spare ? (job.startedAt ?? 0) + minAttemptMs : this.setbacks.until;
    this.cancelTimer?.();
    if (dueAt > clock.now()) this.cancelTimer = clock.after(dueAt - clock.now(), this.owner.poke);
    else if (!spare) this.ask(cluster, missing);
    else await cluster.queue.gangs.get(job.number)?.preempt([], clock.now() + Math.max(minNoticeMs, job.spec.graceMs));
  }

  /** Between attempts: goes on without the `unfit` nodes and with the spare ones, if that leaves enough. */
  async regroup(cluster: Cluster, unfit: NodeRecord[]): Promise<boolean> {
    const { fleet, owner } = this;
    await this.pause();
    const found = await this.spare();
    const spare = found?.record.status === "UP" ? found : undefined;
    const kept = cluster.nodes.filter((node) => node.machine && !unfit.includes(node));
    if (kept.length + (spare?.nodes.length ?? 0) < (owner.recipe.minNodes ?? 1)) return false;
    if (unfit.length > 0) await fleet.evict(cluster, unfit);
    const vacant = cluster.nodes.filter(({ machine }) => !machine);
    if (spare || vacant.length > 0) await fleet.regroup(cluster, vacant, spare);
    if (spare) await fleet.release(spare, "discarded");
    return true;
  }

  async release(): Promise<void> {
    await this.pause();
    for (const cluster of this.clusters) await this.fleet.release(cluster, "discarded");
  }

  private async pause(): Promise<void> {
    this.cancelTimer?.();
    if (!this.ticket) return;
    this.scheduler.remove(this.ticket);
    this.ticket = undefined;
    // A grant that is under way is seen through first.
    await this.fleet.placing.run(async () => {});
  }

  /** Gives up a spare cluster that is of no use. */
  private async spare(): Promise<Cluster | undefined> {
    const { failure } = this.launching ?? {};
    if (failure) {
      this.setbacks.add(failure);
      this.scheduler.distrust();
      this.launching = undefined;
    }
    for (const cluster of this.clusters) {
      const { record, links } = cluster;
      const isSound = record.status === "INIT" || !links.some((link) => link.writtenOff ?? link.trouble);
      if (record.goal === "up" && links.length > 0 && isSound) return cluster;
      await this.fleet.release(cluster, "discarded");
    }
    return undefined;
  }

  private ask({ record, nodes }: Cluster, missing: number): void {
    if (this.ticket) return;
    const { owner } = this;
    const need: Need = {
      ...owner.recipe,
      resources: { options: [record.resources], ordered: false },
      numNodes: missing,
      minNodes: 1,
      beside: { infra: record.infra, machines: nodes.map(({ offer }) => offer.machine) },
    };
    const settle = (): void => {
      if (this.ticket === ticket) this.ticket = undefined;
      owner.poke();
    };
    // Work that has no nodes yet comes first.
    const ticket: Ticket = {
      priority: Number.MIN_SAFE_INTEGER,
      order: 0,
      needs: [need],
      grant: ([placement]) => this.launch(placement as Placement).then(settle),
      refuse: (error) => {
        if (error.code !== "invalid") return;
        this.setbacks.add(error);
        settle();
      },
    };
    this.ticket = ticket;
    this.scheduler.add(ticket);
  }

  private async launch(placement: Placement): Promise<void> {
    const { fleet, owner } = this;
    const name = fleet.freeName(owner.workspace, `${owner.clusterName}-spare`);
    const { record, nodes } = newCluster(fleet.context, owner, placement, { name, manager: this.key });
    await fleet.context.store.insertCluster(record, nodes);
    this.launching = fleet.adopt(record, nodes, []);
  }
}
