import { explain, SkyliftError } from "../../base/errors.js";
import { Signal } from "../../base/signal.js";
import { frame, packJson } from "../../protocol/frames.js";
import type { CallFailure, SessionEnd, SessionInfo, WorkerInfo } from "../../protocol/session.js";
import { JobFiles } from "../../state/job-files.js";
import type { JobRecord } from "../../state/records.js";
import type { Cluster } from "../clusters/cluster.js";
import type { Fleet } from "../clusters/fleet.js";
import { jobEvents } from "../jobs/events.js";
import { joinOutputs, renamedNotice } from "../jobs/outputs.js";
import { Calls } from "./calls.js";
import { type Client, outputId } from "./client.js";
import type { Dispatcher } from "./dispatcher.js";
import type { Site } from "./site.js";
import type { Slot } from "./slot.js";
import { Station, type StationHost } from "./station.js";

const scaleEveryMs = 250;
const defaultIdleMs = 30_000;
// The `print` id of a job's own output, apart from what its workers send.
const logSlot = 2048;

/** A session's stations: as many as its backlog calls for, each told where it stands. */
export class Crew implements StationHost {
  readonly calls: Calls;
  readonly dispatcher: Dispatcher;
  readonly changed = new Signal();
  failure: SkyliftError | undefined;
  private readonly stations: Station[] = [];
  private readonly followed = new Map<JobRecord, { cluster: Cluster; node: number; done: Promise<void> }>();
  private readonly retiring: Promise<string | undefined>[] = [];
  private readonly told = new WeakMap<object, string>();
  private readonly ended = new AbortController();
  private max: number;
  private isOpen = false;
  private isClosing = false;
  private growing: Promise<void> = Promise.resolve();
  private hadBacklog = false;
  private cancelTimer: (() => void) | undefined;
  private stopListening: (() => void) | undefined;

  constructor(
    private readonly fleet: Fleet,
    private readonly client: Client,
    private readonly site: Site,
  ) {
    this.max = site.max;
    this.calls = new Calls(client, fleet.context.clock, site.blueprint.isGang, () => this.targets());
    this.dispatcher = this.calls.dispatcher;
    this.dispatcher.onSlots = (replaced) => this.onSlots(replaced);
  }

  /** The client is told once the least number of nodes is ready. */
  start(): void {
    const { pool, blueprint } = this.site;
    const watchPool = (): void => {
      for (const [at, { cluster, setup }] of [...(pool?.workers.values() ?? [])].entries()) {
        if (setup.endedAt === null) this.follow(cluster, setup, at);
      }
      const { failure, closedAt } = pool?.record ?? { closedAt: null };
      if (closedAt !== null) this.fail(new SkyliftError("conflict", `Pool ${this.site.name} was taken down.`));
      else if (failure && this.readyCount() < blueprint.min)
        this.fail(new SkyliftError("invalid", `The pool has failed: ${failure.reason.replace(/\.$/, "")}.`));
      else if (pool?.obstacle !== undefined && this.isNews(pool, pool.obstacle))
        this.client.notice(`Waiting: ${pool.obstacle}.`);
    };
    this.stopListening = pool?.changed.listen(watchPool);
    watchPool();
    this.grow(blueprint.min);
    if (this.max > blueprint.min) this.scale();
    this.onSlots();
  }

  /** Stops what still runs, and ends every job. */
  async close(): Promise<SessionEnd> {
    this.isClosing = true;
    this.cancelTimer?.();
    this.stopListening?.();
    this.calls.stopAll({ kind: "cancelled", message: this.failure?.message ?? "The pool was closed." });
    await this.calls.emptied.until(() => this.calls.isEmpty);
    await this.growing;
    const faults = await Promise.all([...this.retiring, ...this.stations.map((station) => station.retire())]);
    await Promise.all([...this.followed].map(([job, { done }]) => job.endedAt !== null && done));
    this.ended.abort();
    const fault = faults.find(Boolean);
    const { code, message } = this.failure ?? {
      code: "conflict" as const,
      message: fault && `The pool did not end well: ${fault}.`,
    };
    return { error: message ? { code, message } : undefined, outputs: await this.collectOutputs() };
  }

  follow(cluster: Cluster, job: JobRecord, firstNode: number): void {
    const show = async (): Promise<void> => {
      const query = { until: "ended" as const, stages: ["setup" as const, "run" as const] };
      for await (const [event, bytes] of jobEvents(this.fleet, cluster.record, job, query, this.ended.signal)) {
        if (event.type === "notice") this.client.notice(event.text);
        if (event.type !== "output" || !bytes) continue;
        const id = outputId(firstNode + event.node, logSlot + (event.rank % logSlot));
        this.client.sendPiece(frame.print, id, event.stage === "run" ? 1 : 2, bytes);
        await this.client.room();
      }
    };
    if (!this.followed.has(job)) this.followed.set(job, { cluster, node: firstNode, done: show().catch(() => {}) });
  }

  onLoss(failure: CallFailure): void {
    this.calls.onLoss(failure);
    this.onSlots();
  }

  /** The session can do without a station that it had only just asked for. */
  onFailure(station: Station, error: SkyliftError): void {
    const at = this.stations.indexOf(station);
    if (at < Math.max(1, this.site.blueprint.min) || station.slots.length > 0) this.fail(error);
    else if (at < this.max) this.client.notice(`The pool cannot grow. ${error.message}`);
    this.max = Math.min(this.max, at);
  }

  /** Where each node had a job of its own, their outputs are joined, so that one does not overwrite another's. */
  private async collectOutputs(): Promise<SessionEnd["outputs"]> {
    const found = [...this.followed].flatMap(([job, { cluster, node }]) => {
      const place = { cluster: cluster.record.name, cluster_id: cluster.record.id, job: job.number };
      return job.outcome?.hasOutputs ? { place, node, files: new JobFiles(this.fleet.context.home, job) } : [];
    });
    const [first, ...others] = found.toSorted((a, b) => a.node - b.node);
    if (!first || this.site.max === 1) return found.map(({ place }) => place);
    const renamed = await joinOutputs(first.files, others);
    if (renamed.length > 0) this.client.notice(renamedNotice(renamed));
    return [first.place];
  }

  private fail(error: SkyliftError): void {
    if (!this.isClosing) this.failure ??= error;
    this.changed.notify();
  }

  private isNews(about: object, text: string): boolean {
    return this.told.get(about) !== text && Boolean(this.told.set(about, text));
  }

  /** Nodes are numbered without gaps, so only the stations before the first that is not ready count. */
  private readyCount(): number {
    const first = this.stations.findIndex(({ isReady }) => !isReady);
    return first < 0 ? this.stations.length : first;
  }

  /** Every rank of a gang, and otherwise one slot of each node. */
  private targets(): Slot[] | undefined {
    const { min, isGang } = this.site.blueprint;
    const ready = this.stations.slice(0, this.readyCount());
    if (ready.length < Math.max(1, min)) return undefined;
    return ready.flatMap(({ active }) => active.filter(({ number }) => isGang || number === 0));
  }

  private onSlots(replaced?: Slot): void {
    const { name, blueprint, choice } = this.site;
    if (this.isClosing) return;
    const slots = this.stations.flatMap(({ active }) => active.filter(({ worker }) => worker));
    // The others' process group has lost a member.
    if (replaced && blueprint.isGang) for (const slot of slots) if (slot.hasJoined) slot.restart();
    const nodes = new Set(slots.map(({ node }) => node)).size;
    const total = Math.max(blueprint.min, ...slots.map(({ node }) => node + 1));
    const head = slots.find(({ node }) => node === 0);
    for (const { line, node } of slots) {
      const info: WorkerInfo = {
        is_gang: blueprint.isGang,
        node,
        total_nodes: total,
        head_addr: head?.ip ?? "",
        head_port: head?.worker?.port ?? 0,
      };
      if (line && this.isNews(line, JSON.stringify(info))) line.send(packJson(frame.info, info));
    }
    this.isOpen ||= this.readyCount() >= blueprint.min;
    const info: SessionInfo = {
      ...{ name, nodes, choice, slots: slots.length, retries: blueprint.settings.retries ?? 0 },
      max_nodes: this.max * blueprint.order.task.numNodes,
    };
    if (this.isOpen && this.isNews(this, JSON.stringify(info))) this.client.send(packJson(frame.info, info));
    this.calls.startBroadcasts();
  }

  private grow(count: number): void {
    const add = async (): Promise<void> => {
      for (let added = 0; added < count && !this.isClosing && this.stations.length < this.max; added++) {
        this.stations.push(new Station(this, await this.site.post(), this.stations.length));
      }
    };
    this.growing = this.growing.then(add).catch((error) => this.fail(explain(error, this.fleet.context.home)));
  }

  /** Grows for a backlog that has lasted from one look to the next, and sheds its last station once that has been idle. */
  private scale(): void {
    const { stations, calls } = this;
    const { min, settings } = this.site.blueprint;
    const backlog = this.dispatcher.backlog + Number(calls.hasBroadcasts && stations.length === 0);
    const wanted =
      Math.ceil(backlog / (stations[0]?.slots.length || 1)) - stations.filter(({ isReady }) => !isReady).length;
    if (wanted > 0 && (this.hadBacklog || stations.length === 0)) this.grow(stations.length === 0 ? 1 : wanted);
    this.hadBacklog = backlog > 0;
    const idleBefore = performance.now() - (settings.idle ?? defaultIdleMs);
    while (
      backlog === 0 &&
      !calls.hasBroadcasts &&
      stations.length > min &&
      (stations.at(-1)?.idleSince ?? 0) <= idleBefore
    ) {
      this.retiring.push((stations.pop() as Station).retire());
      this.onSlots();
    }
    void this.growing.then(() => {
      if (!this.isClosing) this.cancelTimer = this.fleet.context.clock.after(scaleEveryMs, () => this.scale());
    });
  }
}
