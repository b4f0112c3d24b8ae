import type { SkyliftError } from "../../base/errors.js";
import type { Placement } from "../../plan/placement.js";
import type { Recipe, TaskState } from "../../state/managed-records.js";
import type { JobRecord, NodeRecord, Owned } from "../../state/records.js";
import { type Role, rolesByNode } from "../../task/roles.js";
import type { Cluster } from "../clusters/cluster.js";
import type { Fleet } from "../clusters/fleet.js";
import { newCluster } from "../clusters/records.js";
import { Growth } from "./growth.js";
import type { Need, Scheduler } from "./scheduler.js";
import { Setbacks } from "./setbacks.js";
import { isOnItsWayOut, type Venue } from "./venue.js";

export interface NodeOwner extends Owned {
  /** The clusters' `manager`, and what to call them. */
  key: string;
  clusterName: string;
  recipe: Recipe;
  state(): TaskState;
  poke(): void;
}

function vacantRoles({ numNodes, roles }: Recipe, nodes: readonly NodeRecord[]): Role[] | undefined {
  const vacant = rolesByNode(numNodes, roles).filter((_, rank) => !nodes[rank]?.machine);
  return roles
    ?.map((role) => ({ ...role, count: vacant.filter((other) => other === role).length }))
    .filter(({ count }) => count > 0);
}

/** A task's own cluster. Nodes that are still fit stay from one attempt to the next, and only the others are replaced. */
export class OwnNodes implements Venue {
  failure: Venue["failure"];
  /** What it asks of the scheduler. Its job makes the ticket, since the tasks of a group share one. */
  need: Need | undefined;
  private launching: Cluster | undefined;
  private readonly setbacks: Setbacks;
  private readonly growth: Growth | undefined;
  private mustStartAfresh = false;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly fleet: Fleet,
    private readonly scheduler: Scheduler,
    private readonly owner: NodeOwner,
  ) {
    this.setbacks = new Setbacks(fleet.context.clock);
    this.growth = owner.recipe.minNodes === undefined ? undefined : new Growth(fleet, scheduler, owner);
  }

  get cluster(): Cluster | undefined {
    return this.fleet.ownedBy(this.owner.key).find(({ record }) => record.goal === "up");
  }

  get obstacle(): string | undefined {
    return this.setbacks.reason && !this.launching ? `the last launch failed: ${this.setbacks.reason}` : undefined;
  }

  get isStarting(): boolean {
    return this.cluster !== undefined;
  }

  async acquire(): Promise<Cluster | undefined> {
    const { fleet, owner } = this;
    const { clock } = fleet.context;
    this.noteLaunch();
    // Such as one that its user has stopped.
    for (const other of fleet.ownedBy(owner.key))
      if (other.record.goal === "stopped") await fleet.release(other, "discarded");
    const { cluster } = this;
    if (cluster?.record.status === "INIT") return this.ask(undefined);
    if (cluster) {
      const { attempts, keptNodes } = owner.state();
      const last = attempts.at(-1);
      // A node that the last attempt did not have has been made since, to replace one.
      const isFit = (id: string): boolean =>
        last?.clusterId !== cluster.record.id || keptNodes.includes(id) || !last.nodes.includes(id);
      const unfit = cluster.links
        .filter((link) => link.node.machine && (!isFit(link.node.id) || link.writtenOff))
        .map(({ node }) => node);
      const kept = cluster.nodes.filter((node) => node.machine && !unfit.includes(node));
      if (await this.growth?.regroup(cluster, unfit)) return this.ask(undefined) ?? cluster;
      // It would hold machines that are now needed more.
      await this.growth?.release();
      if (kept.length === cluster.nodes.length) return this.ask(undefined) ?? cluster;
      if (kept.length > 0 && !this.mustStartAfresh) {
        if (unfit.length > 0) await fleet.evict(cluster, unfit);
        const { infra, resources } = cluster.record;
        // Roles may share machines.
        const beside = { infra, machines: owner.recipe.roles ? [] : kept.map(({ offer }) => offer.machine) };
        return this.ask({
          ...owner.recipe,
          resources: { options: [resources], ordered: false },
          numNodes: cluster.nodes.length - kept.length,
          minNodes: owner.recipe.minNodes && owner.recipe.minNodes - kept.length,
          roles: vacantRoles(owner.recipe, cluster.nodes),
          beside,
        });
      }
      await fleet.release(cluster, "discarded");
    }
    await this.growth?.release();
    this.mustStartAfresh = false;
    const waitMs = this.setbacks.until - clock.now();
    this.cancelTimer?.();
    if (waitMs > 0) this.cancelTimer = clock.after(waitMs, owner.poke);
    return this.ask(waitMs > 0 ? undefined : owner.recipe);
  }

  async grant(need: Need, placement: Placement): Promise<void> {
    const { fleet, owner } = this;
    const { store } = fleet.context;
    const { cluster } = this;
    if (need !== this.need || (cluster !== undefined) !== (need.beside !== undefined)) return;
    if (cluster) {
      const vacant = cluster.nodes.filter(({ machine }) => !machine);
      for (const [at, node] of vacant.entries())
        if (placement.nodes[at]) await store.updateNode(node, placement.nodes[at]);
      if (placement.nodes.length < vacant.length) await fleet.regroup(cluster, vacant.slice(placement.nodes.length));
      await cluster.update({ status: "INIT" });
      this.launching = cluster;
    } else {
      const name = fleet.freeName(owner.workspace, owner.clusterName);
      const { record, nodes } = newCluster(fleet.context, owner, placement, { name, manager: owner.key });
      await store.insertCluster(record, nodes);
      this.launching = fleet.adopt(record, nodes, []);
    }
    this.need = undefined;
  }

  refuse(error: SkyliftError): void {
    const leaving = this.fleet.ownedBy(this.owner.key).filter((cluster) => cluster !== this.cluster);
    if (this.need?.beside) {
      // What the lost nodes are about to free may be just what is missing.
      this.mustStartAfresh = error.code === "invalid" || !leaving.some(isOnItsWayOut);
    } else if (error.code === "invalid") this.failure = { status: "FAILED_NO_RESOURCE", reason: error.message };
  }

  async tend(cluster: Cluster, job: JobRecord): Promise<void> {
    await this.growth?.tend(cluster, job);
  }

  async vacate(_: Cluster | undefined, lostNodes: boolean): Promise<void> {
    if (lostNodes) this.scheduler.distrust();
  }

  async release(keepsResults: boolean): Promise<boolean> {
    this.ask(undefined);
    this.cancelTimer?.();
    // A grant that is under way is seen through first.
    await this.fleet.placing.run(async () => {});
    await this.growth?.release();
    const clusters = this.fleet.ownedBy(this.owner.key);
    for (const cluster of clusters)
      await this.fleet.release(cluster, keepsResults || cluster.record.mounts ? "down" : "discarded");
    return ![...clusters, ...(this.growth?.clusters ?? [])].some(isOnItsWayOut);
  }

  private ask(need: Need | undefined): undefined {
    if (JSON.stringify(need?.beside) !== JSON.stringify(this.need?.beside) || !need || !this.need) this.need = need;
  }

  private noteLaunch(): void {
    const { record, failure } = this.launching ?? {};
    if (!record || (record.goal === "up" && record.status === "INIT")) return;
    this.launching = undefined;
    if (!failure) this.setbacks.clear();
    else {
      this.scheduler.distrust();
      if (this.setbacks.add(failure)) this.failure = { status: "FAILED_NO_RESOURCE", reason: failure.message };
    }
  }
}
