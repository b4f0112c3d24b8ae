import { SkyliftError } from "../base/errors.js";
import { plural } from "../base/format.js";
import { demandOn, type PlacedNode, type Placement } from "../plan/placement.js";
import { describeRequest } from "../plan/shortage.js";
import { checkResourceSupport } from "../plan/support.js";
import type { Demand } from "../protocol/agent.js";
import type { Autostop, LaunchRequest, Plan, Submission, TaskRequest } from "../protocol/api.js";
import type { ClusterRecord, JobRecord, Owned } from "../state/records.js";
import { formatInfra } from "../task/infra.js";
import type { Resources } from "../task/resources.js";
import type { Cluster } from "./clusters/cluster.js";
import { type Fleet, goingAway } from "./clusters/fleet.js";
import { rank, survey } from "./clusters/planner.js";
import { type Order, readOrder, warningsOf } from "./jobs/order.js";
import { maxActiveJobs } from "./jobs/queue.js";
import { noSuchSource, resolveStorage } from "./storage/order.js";
import { describeJob, gpusOf } from "./views.js";

const clusterName = /^[a-zA-Z]([-_.a-zA-Z0-9]{0,98}[a-zA-Z0-9])?$/;

/** The alternative of a task that a cluster can give, and what it takes of each node. */
interface Fit {
  resources: Resources;
  demand: Demand;
  gpuName?: string;
}

/** Turns `launch` and `exec` into records. The reconcilers do the rest, with or without the caller. */
export class Launcher {
  constructor(private readonly fleet: Fleet) {}

  async plan(caller: Owned, request: LaunchRequest): Promise<Plan> {
    const order = this.readLaunch(request);
    const existing = this.fleet.find(caller.workspace, request.cluster);
    const { result: placements, notes } = existing
      ? { result: [], notes: [] }
      : await this.place(order, async (ranked) => ranked);
    if (existing) this.checkSupport(order, this.fit(order, existing).resources, existing.provider.name);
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
    const cluster = this.fleet.get(caller.workspace, request.cluster ?? "");
    if (cluster.record.goal !== "up" && cluster.record.goal !== "stopped") throw goingAway(cluster.record);
    const fit = this.fit(order, cluster);
    this.checkSupport(order, fit.resources, cluster.provider.name);
    if (request.setup === "if_new" && cluster.record.status === "UP") order.spec.setup = undefined;
    await this.fleet.restart(cluster);
    return this.enqueue(caller, order, cluster, fit, autostopOf(request, fit.resources));
  }

  async exec(caller: Owned, name: string, request: TaskRequest): Promise<Submission> {
    const earlier = await this.repeatOf(request);
    if (earlier) return earlier;
    const cluster = this.fleet.get(caller.workspace, name);
    const order = readOrder(this.fleet.context.home, request, "exec");
    if (order.spec.run === undefined && order.spec.uploads.length === 0 && !order.spec.git) {
      throw new SkyliftError("invalid", "There is nothing to run. Give a command, or a task file with `run`.");
    }
    const fit = this.fit(order, cluster);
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
    return readOrder(this.fleet.context.home, request, "launch");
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
    const { store, clock, randomId } = this.fleet.context;
    let name = request.cluster;
    if (this.fleet.find(caller.workspace, name)) return undefined;
    const user = caller.owner.toLowerCase().replace(/[^a-z\d]/g, "") || "user";
    while (name === undefined || this.fleet.find(caller.workspace, name)) {
      name = `sky-${randomId().slice(0, 4)}-${user}`;
    }
    const id = `${name}-${randomId()}`;
    const record: ClusterRecord = {
      ...caller,
      id,
      name,
      infra,
      resources,
      provider: nodes[0]?.offer.provider ?? "",
      goal: "up",
      status: "INIT",
      wasUp: 0,
      autostop: autostopOf(request, resources) ?? null,
      mounts: null,
      sealedRemotes: null,
      held: null,
      idleSince: clock.now(),
      createdAt: clock.now(),
      endedAt: null,
    };
    const nodeRecords = nodes.map((node, rank) => ({
      ...caller,
      ...node,
      id: `${id}-${rank}`,
      clusterId: id,
      rank,
      machine: null,
      home: null,
    }));
    const job = await this.newJob(caller, order, record, this.fit(order, { record, nodes }));
    await store.insertCluster(record, nodeRecords, job);
    this.fleet.adopt(record, nodeRecords, [job]);
    const note = `Launching cluster ${name}: ${plural(nodes.length, "node")} on ${infra}.`;
    return { job: describeJob(record, job), cluster_id: id, notes: [note], warnings: warningsOf(order) };
  }

  private enqueue(
    caller: Owned,
    order: Order,
    cluster: Cluster,
    fit: Fit,
    autostop?: Autostop | null,
  ): Promise<Submission> {
    return cluster.admission.run(async () => {
      const { record, queue } = cluster;
      if (record.goal !== "up") throw goingAway(record);
      if (queue.gangs.size >= maxActiveJobs) {
        throw new SkyliftError(
          "conflict",
          `Cluster ${record.name} is at the limit of ${maxActiveJobs} unfinished jobs. Wait for some, or cancel some.`,
        );
      }
      const job = await this.newJob(caller, order, record, fit);
      await this.fleet.context.store.insertJob(job);
      queue.add(job);
      if (autostop !== undefined) await this.fleet.setAutostop(cluster, autostop);
      return { job: describeJob(record, job), cluster_id: record.id, notes: [], warnings: warningsOf(order) };
    });
  }

  /** The first of the task's alternatives that the cluster can give. */
  private fit({ task }: Order, { record, nodes }: { record: ClusterRecord; nodes: readonly PlacedNode[] }): Fit {
    const [, region, zone] = record.infra.split("/");
    const here = task.resources.options.filter(
      ({ infra }) =>
        (infra.cloud ?? record.provider) === record.provider &&
        (infra.region ?? region) === region &&
        (infra.zone ?? zone) === zone,
    );
    // The alternative that the cluster was made for comes first.
    const isOriginal = ({ accelerator }: Resources): number =>
      Number(JSON.stringify(accelerator) === JSON.stringify(record.resources.accelerator));
    for (const resources of here.toSorted((a, b) => isOriginal(b) - isOriginal(a))) {
      const demand = demandOn(nodes, resources, task.numNodes);
      if (demand) return { resources, demand, gpuName: resources.accelerator && Object.keys(gpusOf(nodes[0]))[0] };
    }
    const gpus = Object.entries(gpusOf(nodes[0])).map(([name, count]) => `${name}:${count}`);
    const has = `${plural(nodes.length, "node")} on ${record.infra}, with ${plural(nodes[0]?.capacity.cpus ?? 0, "CPU")} and ${gpus.join(", ") || "no GPU"}`;
    const wanted =
      describeRequest(task.resources.options, task.numNodes) +
      (here.length > 0 ? "" : ` on ${formatInfra(task.resources.options[0]?.infra ?? {})}`);
    throw new SkyliftError(
      "invalid",
      `The task asks for ${wanted}, but cluster ${record.name} has ${has}. Ask for what it has, or launch another cluster.`,
    );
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

  private async newJob(
    caller: Owned,
    order: Order,
    cluster: ClusterRecord,
    { demand, gpuName }: Fit,
  ): Promise<JobRecord> {
    const { context } = this.fleet;
    const { store, vault, clock } = context;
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
    const hasSecrets = Object.values({ ...secrets.variables, ...secrets.git, ...remotes }).some(
      (value) => value !== undefined,
    );
    return {
      ...caller,
      clusterId: cluster.id,
      number,
      requestId: request.request_id,
      name: task.fields.name ?? null,
      status: "INIT",
      spec: { ...spec, ...storage, demand, gpuName },
      sealedSecrets: hasSecrets ? vault.seal(secrets) : null,
      allotments: null,
      notices: [],
      outcome: null,
      submittedAt: clock.now(),
      startedAt: null,
      cancelledAt: null,
      endedAt: null,
    };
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
