import { SkyliftError } from "../base/errors.js";
import { plural } from "../base/format.js";
import { type Fit, fitOn, gpusOf } from "../plan/fit.js";
import type { PlacedNode, Placement } from "../plan/placement.js";
import { checkResourceSupport } from "../plan/support.js";
import type { Autostop, LaunchRequest, Plan, Submission, TaskRequest } from "../protocol/api.js";
import type { ClusterRecord, JobRecord, Owned } from "../state/records.js";
import type { Resources } from "../task/resources.js";
import type { Cluster } from "./clusters/cluster.js";
import { type Fleet, goingAway } from "./clusters/fleet.js";
import { rank, survey } from "./clusters/planner.js";
import { newCluster, newJob } from "./clusters/records.js";
import { fitSpec } from "./jobs/layout.js";
import { type Order, readOrders, warningsOf } from "./jobs/order.js";
import { maxActiveJobs } from "./jobs/queue.js";
import { sealSecrets } from "./jobs/staging.js";
import { noSuchSource, resolveStorage } from "./storage/order.js";
import { describeJob } from "./views.js";

const clusterName = /^[a-zA-Z]([-_.a-zA-Z0-9]{0,98}[a-zA-Z0-9])?$/;

/** Turns `launch` and `exec` into records. The reconcilers do the rest, with or without the caller. */
export class Launcher {
  constructor(private readonly fleet: Fleet) {}

  async plan(caller: Owned, request: LaunchRequest): Promise<Plan> {
    const order = this.readLaunch(request);
    const existing = this.fleet.find(caller.workspace, request.cluster);
    const { result: placements, notes } = existing
      ? { result: [], notes: [] }
      : await this.place(order, async (ranked) => ranked);
    if (existing) this.checkSupport(order, fitOn(order.task, existing).resources, existing.provider.name);
    const offers = (existing ? [{ infra: existing.record.infra, nodes: existing.nodes }] : placements).map(
      ({ infra, nodes }) => ({
        infra,
        instance_type: `${nodes[0]?.capacity.cpus}CPU--${nodes[0]?.claim.memoryGb || nodes[0]?.offer.memoryGb}GB`,
        use_spot: false,
        hourly_cost: nodes.reduce((sum, { offer }) => sum + offer.hourlyCost, 0),
        cpus: nodes[0]?.capacity.cpus ?? 0,
        accelerators: gpusOf(nodes[0]),
        hosts: nodes.map(({ offer }) => offer.host),
      }),
    );
    return { offers, reuses_cluster: existing !== undefined, notes, warnings: warningsOf(order) };
  }

  async launch(caller: Owned, request: LaunchRequest): Promise<Submission> {
    const earlier = await this.repeatOf(request);
    if (earlier) return earlier;
    const order = this.readLaunch(request);
    if (request.setup === "never") order.spec.setup = undefined;
    if (!this.fleet.find(caller.workspace, request.cluster)) {
      const { result: made, notes } = await this.place(order, ([best]) => this.create(caller, order, request, best));
      if (made) return { ...made, notes: [...notes, ...made.notes] };
    }
    const cluster = this.fleet.getOwn(caller.workspace, request.cluster ?? "");
    if (cluster.record.goal !== "up" && cluster.record.goal !== "stopped") throw goingAway(cluster.record);
    const fit = fitOn(order.task, cluster);
    this.checkSupport(order, fit.resources, cluster.provider.name);
    if (request.setup === "if_new" && cluster.record.status === "UP") order.spec.setup = undefined;
    await this.fleet.restart(cluster);
    return this.enqueue(caller, order, cluster, fit, autostopOf(request, fit.resources));
  }

  async exec(caller: Owned, name: string, request: TaskRequest): Promise<Submission> {
    const earlier = await this.repeatOf(request);
    if (earlier) return earlier;
    const cluster = this.fleet.getOwn(caller.workspace, name);
    const order = readOrders(this.fleet.context.home, request, "exec").orders[0];
    if (order.spec.run === undefined && order.spec.uploads.length === 0 && !order.spec.git) {
      throw new SkyliftError("invalid", "There is nothing to run. Give a command, or a task file with `run`.");
    }
    const fit = fitOn(order.task, cluster);
    this.checkSupport(order, fit.resources, cluster.provider.name);
    if (fit.resources.autostop) {
      order.problems.warn(
        order.task.locate(["resources", "autostop"]),
        "exec skips resources.autostop; launch applies it.",
      );
    }
    return this.enqueue(caller, order, cluster, fit);
  }

  private readLaunch(request: LaunchRequest): Order {
    if (request.cluster !== undefined && !clusterName.test(request.cluster)) {
      const rule = 'Start with a letter, end with a letter or digit, and use at most 100 of those, "-", "_" and "."';
      throw new SkyliftError(
        "invalid",
        `${JSON.stringify(request.cluster.slice(0, 120))} cannot name a cluster. ${rule}.`,
      );
    }
    return readOrders(this.fleet.context.home, request, "launch").orders[0];
  }

  /** The answer to a request that was carried out already, but whose reply was lost. */
  private async repeatOf({ request_id }: TaskRequest): Promise<Submission | undefined> {
    const { store } = this.fleet.context;
    const job = await store.findJob({ requestId: request_id });
    const cluster = job && (await store.findCluster({ id: job.clusterId }));
    return job && cluster && { job: describeJob(cluster, job), cluster_id: cluster.id, notes: [], warnings: [] };
  }

  /** Asks the providers, then hands the ranking to `use` while nobody else can claim anything. */
  private async place<T>(
    order: Order,
    use: (ranked: [Placement, ...Placement[]]) => Promise<T>,
  ): Promise<{ result: T; notes: string[] }> {
    const found = await survey(order.task, this.fleet.context.providers, order.config);
    return this.fleet.placing.run(async () => {
      const { cluster } = order.request as LaunchRequest;
      const ranked = rank(order.task, found, this.fleet.claims(cluster));
      this.checkSupport(order, ranked[0].resources, ranked[0].nodes[0]?.offer.provider);
      return { result: await use(ranked), notes: [...found.notes, ...found.unreachable] };
    });
  }

  private checkSupport(order: Order, resources: Resources, providerName: string | undefined): void {
    const provider = this.fleet.context.providers.find(({ name }) => name === providerName);
    if (provider) checkResourceSupport(order.task, resources, provider, order.problems);
    order.problems.throwIfAny(order.request.file);
  }

  /** Undefined if another launch has made a cluster of that name meanwhile. */
  private async create(
    caller: Owned,
    order: Order,
    request: LaunchRequest,
    { resources, infra, nodes }: Placement,
  ): Promise<Submission | undefined> {
    const { store, randomId } = this.fleet.context;
    let name = request.cluster;
    if (this.fleet.find(caller.workspace, name)) return undefined;
    const user = caller.owner.toLowerCase().replace(/[^a-z\d]/g, "") || "user";
    while (name === undefined || this.fleet.find(caller.workspace, name)) {
      name = `sky-${randomId().slice(0, 4)}-${user}`;
    }
    const autostop = autostopOf(request, resources) ?? null;
    const { record, nodes: nodeRecords } = newCluster(
      this.fleet.context,
      caller,
      { resources, infra, nodes },
      { name, autostop },
    );
    const job = await this.jobFor(caller, order, record, fitOn(order.task, { record, nodes }), nodes);
    await store.insertCluster(record, nodeRecords, job);
    this.fleet.adopt(record, nodeRecords, [job]);
    const note = `Launching cluster ${name}: ${plural(nodes.length, "node")} on ${infra}.`;
    return { job: describeJob(record, job), cluster_id: record.id, notes: [note], warnings: warningsOf(order) };
  }

  enqueue(caller: Owned, order: Order, cluster: Cluster, fit: Fit, autostop?: Autostop | null): Promise<Submission> {
    return cluster.admission.run(async () => {
      const { record, queue } = cluster;
      if (record.goal !== "up") throw goingAway(record);
      if (queue.gangs.size >= maxActiveJobs) {
        throw new SkyliftError(
          "conflict",
          `Cluster ${record.name} is at the limit of ${maxActiveJobs} unfinished jobs. Wait for some, or cancel some.`,
        );
      }
      const job = await this.jobFor(caller, order, record, fit, cluster.nodes);
      await this.fleet.context.store.insertJob(queue.prepare(job));
      queue.add(job);
      if (autostop !== undefined) await this.fleet.setAutostop(cluster, autostop);
      return { job: describeJob(record, job), cluster_id: record.id, notes: [], warnings: warningsOf(order) };
    });
  }

  /** `job` is a number on a cluster of this one's name, CLUSTER:NUMBER, or the name of a task. */
  private async storeOfJob({ workspace, name: own }: ClusterRecord, job: string): Promise<string> {
    const { store } = this.fleet.context;
    const [, name = own, number] = /^(?:(.+):)?(\d{1,15})$/.exec(job) ?? [];
    const cluster = number === undefined ? undefined : await store.findCluster({ workspace, name });
    const found = cluster
      ? [await store.findJob({ clusterId: cluster.id, number: Number(number) })]
      : await store.jobsNamed(workspace, job);
    const url = found.find((other) => other?.spec.checkpoint)?.spec.checkpoint?.store;
    if (url === undefined)
      throw noSuchSource(job, "Give its number on this cluster, CLUSTER:NUMBER, its task's name, or a URL.");
    return url;
  }

  private async jobFor(
    caller: Owned,
    order: Order,
    cluster: ClusterRecord,
    fit: Fit,
    nodes: readonly PlacedNode[],
  ): Promise<JobRecord> {
    const { context } = this.fleet;
    const { store, vault } = context;
    const { spec, mounts, task, request } = order;
    const number = await store.nextJobNumber(cluster.id, (spec.setup ?? spec.run) !== undefined);
    const { remotes, ...storage } = await resolveStorage(context, {
      caller,
      mounts,
      checkpoint: spec.run !== undefined && task.fields.checkpoint,
      env: request.store_env ?? {},
      provider: context.providers.find(({ name }) => name === cluster.provider),
      jobKey: `${cluster.id}/${number}`,
      storeOfJob: (job) => this.storeOfJob(cluster, job),
    });
    const secrets = { ...order.secrets, remotes };
    return newJob(context, caller, {
      clusterId: cluster.id,
      number,
      requestId: request.request_id,
      name: task.fields.name ?? null,
      spec: fitSpec({ ...spec, ...storage }, fit, nodes),
      sealedSecrets: sealSecrets(vault, secrets),
    });
  }
}

/** Flags over the task's own. Undefined leaves a cluster's setting as it is, and null removes it. */
function autostopOf(
  { autostop: flags = {} }: LaunchRequest,
  { autostop: written }: Resources,
): Autostop | null | undefined {
  const asked = flags.idle_minutes !== undefined || flags.down === true;
  if (!asked && (written === undefined || written === false)) return written === false ? null : undefined;
  const own = typeof written === "object" ? written : {};
  // As in SkyPilot, a task that switches it on without a time gets one minute.
  const minutes =
    written === undefined || written === false
      ? 0
      : (typeof written === "number" ? written / 60_000 : own.idle_minutes) || 1;
  return {
    idle_minutes: flags.idle_minutes ?? minutes,
    down: flags.down || (own.down ?? false),
    wait_for: flags.wait_for ?? own.wait_for ?? "jobs_and_ssh",
  };
}
