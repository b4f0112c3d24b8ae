import { SkyliftError } from "../../base/errors.js";
import { formatList } from "../../base/format.js";
import { Mutex, Signal } from "../../base/signal.js";
import { didYouMean } from "../../base/suggest.js";
import type { Claim } from "../../plan/offer.js";
import { placeNode } from "../../plan/placement.js";
import type { Autostop } from "../../protocol/api.js";
import type { ClusterRecord, JobRecord, NodeRecord } from "../../state/records.js";
import type { Context } from "../context.js";
import { usesBucket } from "../storage/grants.js";
import { Cluster } from "./cluster.js";
import { newCluster } from "./records.js";

/** The clusters that are not down, and what users ask of them. */
export class Fleet {
  /** Fires when any cluster changes. */
  readonly changed = new Signal();
  /** Held from reading the claims to storing new ones, so that two launches never get the same GPU. */
  readonly placing = new Mutex();
  /** Each is told of every change to a cluster. */
  readonly listeners = new Set<(cluster: Cluster) => void>();
  private readonly clusters = new Map<string, Cluster>();
  // Indexes, so that the work for one cluster does not grow with the number of the others.
  private readonly byName = new Map<string, Cluster>();
  private readonly byManager = new Map<string, Set<Cluster>>();
  private readonly sharingMachines = new Set<Cluster>();

  constructor(readonly context: Context) {
    context.stores.users.push((workspace, url) => {
      const user = this.list(workspace).find(({ grants }) => usesBucket(grants, url));
      return user && `cluster ${user.record.name}`;
    });
  }

  /** Takes up where the last server left off. */
  async resume(): Promise<void> {
    const { store } = this.context;
    for (const record of await store.liveClusters()) {
      this.adopt(record, await store.nodesOf(record.id), await store.activeJobs(record.id));
    }
  }

  adopt(record: ClusterRecord, nodes: NodeRecord[], jobs: JobRecord[]): Cluster {
    const provider = this.context.providers.find(({ name }) => name === record.provider);
    if (!provider) {
      throw new SkyliftError(
        "conflict",
        `Cluster ${record.name} is on ${record.provider}, which this version does not have. Upgrade Skylift.`,
      );
    }
    const cluster = new Cluster(this.context, provider, record, nodes);
    this.clusters.set(record.id, cluster);
    this.byName.set(`${record.workspace}/${record.name}`, cluster);
    if (record.manager)
      this.byManager.set(record.manager, (this.byManager.get(record.manager) ?? new Set()).add(cluster));
    if (nodes.some(({ offer }) => !offer.dedicated)) this.sharingMachines.add(cluster);
    const stop = cluster.changed.listen(() => {
      if (record.endedAt !== null) {
        stop();
        this.drop(cluster);
      }
      for (const listener of this.listeners) listener(cluster);
      this.changed.notify();
    });
    for (const job of jobs) cluster.queue.add(job);
    cluster.poke();
    return cluster;
  }

  private drop(cluster: Cluster): void {
    const { id, workspace, name, manager, mounts } = cluster.record;
    this.clusters.delete(id);
    this.byName.delete(`${workspace}/${name}`);
    this.sharingMachines.delete(cluster);
    if (manager && this.byManager.get(manager)?.delete(cluster) && this.ownedBy(manager).length === 0)
      this.byManager.delete(manager);
    if (mounts) void this.context.stores.sweep();
  }

  /** Whether the server has nothing to do for any cluster until the next command. */
  get isSettled(): boolean {
    for (const cluster of this.clusters.values()) if (!cluster.isSettled) return false;
    return true;
  }

  ownedBy(manager: string): Cluster[] {
    return [...(this.byManager.get(manager) ?? [])];
  }

  /** `wanted`, or that with a number after it. */
  freeName(workspace: string, wanted: string): string {
    let name = wanted;
    for (let number = 2; this.find(workspace, name); number++) name = `${wanted}-${number}`;
    return name;
  }

  list(workspace?: string): Cluster[] {
    return [...this.clusters.values()].filter(
      ({ record }) => workspace === undefined || record.workspace === workspace,
    );
  }

  byId(id: string): Cluster | undefined {
    return this.clusters.get(id);
  }

  find(workspace: string, name: string | undefined): Cluster | undefined {
    return name === undefined ? undefined : this.byName.get(`${workspace}/${name}`);
  }

  get(workspace: string, name: string): Cluster {
    const cluster = this.find(workspace, name);
    if (cluster) return cluster;
    const names = this.list(workspace).map(({ record }) => record.name);
    const hint = names.length > 0 ? `There is ${formatList(names)}.` : `Make it with \`skylift launch -c ${name}\`.`;
    throw new SkyliftError("not_found", `There is no cluster named ${name}. ${didYouMean(name, names, hint)}`);
  }

  /** One that the user may put jobs on. */
  getOwn(workspace: string, name: string): Cluster {
    const cluster = this.get(workspace, name);
    if (!cluster.record.manager) return cluster;
    throw new SkyliftError(
      "conflict",
      `Cluster ${name} belongs to a managed job or a pool, which may take it down at any time. Use another, or look around with \`skylift shell ${name}\`.`,
    );
  }

  /** What clusters have reserved. A stopped one has given its share back. */
  claims(exceptOf?: string): Claim[] {
    return [...this.sharingMachines].flatMap(({ record, nodes }) =>
      record.status === "STOPPED" || record.name === exceptOf ? [] : nodes.map(({ claim }) => claim),
    );
  }

  /** Has a stopped cluster start on the machines that it had. Does not wait for it. */
  restart(cluster: Cluster): Promise<void> {
    return this.placing.run(async () => {
      const { record, nodes } = cluster;
      if (record.goal === "up") return;
      if (record.goal !== "stopped" || record.status !== "STOPPED") throw goingAway(record);
      const claims = this.claims();
      const placed = nodes.map((node) => {
        const fresh = placeNode(node.claim.resources ?? record.resources, node.offer, claims);
        if (!fresh) {
          throw new SkyliftError(
            "no_capacity",
            `Other clusters now hold what ${record.name} had of ${node.offer.host}. Stop one of them first.`,
          );
        }
        claims.push(fresh.claim);
        return { node, fresh };
      });
      for (const { node, fresh } of placed) {
        await this.context.store.updateNode(node, {
          claim: { ...node.claim, ...fresh.claim },
          capacity: fresh.capacity,
        });
      }
      cluster.failure = undefined;
      await cluster.update({ goal: "up", status: "INIT", held: null });
    });
  }

  async start(cluster: Cluster, abort?: AbortSignal): Promise<void> {
    await this.restart(cluster);
    await cluster.changed.until(() => cluster.record.status === "UP" || cluster.record.goal !== "up", abort);
    if (cluster.record.goal !== "up") throw cluster.failure ?? goingAway(cluster.record);
  }

  /** Waits until it is done or held up. In the second case the goal stands, and the server keeps trying. */
  async shutDown(cluster: Cluster, goal: Exclude<ClusterRecord["goal"], "up">, abort?: AbortSignal): Promise<void> {
    const { record, links } = cluster;
    await cluster.admission.run(async () => {
      if (goal === "stopped" && record.goal !== "up" && record.goal !== "stopped") throw goingAway(record);
      if (record.goal !== goal && record.goal !== "forgotten" && !(record.goal === "discarded" && goal === "down")) {
        await cluster.update(
          goal === "stopped" && record.status === "STOPPED" ? { goal } : { goal, status: "INIT", held: null },
        );
      }
    });
    // Trouble from before may be over, so only a new try counts.
    const earlier = links.map((link) => link.trouble);
    await cluster.changed.until(() => {
      if (record.endedAt !== null || record.status === "STOPPED" || record.goal === "up") return true;
      const fresh = links.find((link, at) => link.trouble && link.trouble !== earlier[at])?.trouble?.error;
      const problem = fresh?.message ?? (links.some((link) => link.trouble) ? undefined : cluster.problem);
      if (problem === undefined || (record.goal === "forgotten" && (fresh || cluster.queue.gangs.size > 0))) {
        return false;
      }
      const way = fresh
        ? ` To forget the cluster and leave what is on that node, run \`skylift down --purge ${record.name}\`.`
        : "";
      throw new SkyliftError(fresh ? "unreachable" : "conflict", `${problem} Skylift keeps trying.${way}`);
    }, abort);
    if (goal !== "stopped" && record.held !== null) throw new SkyliftError("conflict", record.held);
    if (record.endedAt !== null && record.mounts) await this.context.stores.sweep();
  }

  /** For a cluster's manager. It does not wait. */
  async release(cluster: Cluster, goal: "down" | "discarded"): Promise<void> {
    await cluster.admission.run(async () => {
      const { record } = cluster;
      if (record.goal === "up" || (record.goal === "stopped" && record.held === null))
        await cluster.update({ goal, status: "INIT" });
    });
  }

  /**
   * Leaves vacant places where `lost` were. Those move to a cluster of their own, which is discarded: a machine
   * that is out of reach may still be running something, and keeps its reservation until that has been ended.
   */
  async evict(cluster: Cluster, lost: NodeRecord[]): Promise<void> {
    const { record } = cluster;
    const { store, randomId } = this.context;
    const name = this.freeName(record.workspace, `${record.name}-lost`);
    const { record: grave } = newCluster(
      this.context,
      record,
      { ...record, nodes: lost },
      { name, goal: "discarded", manager: record.manager },
    );
    const moved = lost.map((node, rank) => ({ ...node, clusterId: grave.id, rank }));
    const claim = { machine: "", cpus: 0, gpus: [], memoryGb: 0 };
    const vacant = lost.map((node) => ({
      ...node,
      id: `${record.id}-${node.rank}-${randomId()}`,
      claim,
      machine: null,
      home: null,
    }));
    await store.moveNodes(grave, moved, vacant);
    const closed = vacant.map((node) => cluster.swap(node));
    this.adopt(grave, moved, []);
    await Promise.all(closed);
  }

  /** Closes the cluster's `vacant` places, and gives it the nodes of `spare`, which is left with none. */
  async regroup(cluster: Cluster, vacant: NodeRecord[], spare?: Cluster): Promise<void> {
    const nodes = [...cluster.nodes.filter((node) => !vacant.includes(node)), ...(spare?.nodes ?? [])];
    await this.context.store.regroupNodes(cluster.record.id, nodes, vacant);
    if (nodes.some(({ offer }) => !offer.dedicated)) this.sharingMachines.add(cluster);
    await Promise.all([spare?.setNodes([]), cluster.setNodes(nodes)]);
  }

  setAutostop(cluster: Cluster, autostop: Autostop | null): Promise<void> {
    return cluster.update({ autostop, idleSince: this.context.clock.now() });
  }
}

export function goingAway({ name, goal, status }: ClusterRecord): SkyliftError {
  if (goal === "stopped" && status === "STOPPED") {
    return new SkyliftError("conflict", `Cluster ${name} is stopped. Run \`skylift start ${name}\` first.`);
  }
  return new SkyliftError(
    "conflict",
    `Cluster ${name} is ${goal === "stopped" ? "stopping" : "going down"}. Try again when \`skylift status\` shows that it is done.`,
  );
}
