import { SkyliftError } from "../../base/errors.js";
import { Mutex, Signal } from "../../base/signal.js";
import { didYouMean } from "../../base/suggest.js";
import type { SweepInfo, SweepRequest, SweepSubmission, TrialInfo } from "../../protocol/managed.js";
import { isFinal } from "../../protocol/status.js";
import { gridSize } from "../../search/grid.js";
import { type Search, trialCount } from "../../search/index.js";
import type { Dimension } from "../../search/space.js";
import type { Metric, SweepRecord } from "../../state/managed-records.js";
import type { ManagedSummary } from "../../state/managed-store.js";
import type { Owned } from "../../state/records.js";
import { maxTrials } from "../../task/schema/extensions.js";
import { type Order, readOrders, warningsOf } from "../jobs/order.js";
import { sealSecrets } from "../jobs/staging.js";
import { checkMachines, cook, priorityOf, recoveryOf } from "../managed/intake.js";
import type { Manager } from "../managed/manager.js";
import { describeTasks } from "../managed/views.js";
import { sealWebhook } from "../managed/webhook.js";
import type { Pools } from "../pools/pools.js";
import { timeOf } from "../views.js";
import { Sweep } from "./sweep.js";

function readSweep({ task, problems, request, spec }: Order): { search: Search; metric: Metric; parallel: number } {
  const written = task.fields.sweep;
  if (!written || spec.run === undefined) {
    throw new SkyliftError(
      "invalid",
      `${request.file ?? "The task"} needs both \`sweep\` and \`run\`. For one run, use \`skylift jobs launch\`.`,
    );
  }
  const { metric, search: method = "tpe", trials, parallel = 1, seed = 0, early_stopping, params } = written;
  const space = Object.entries(params).map(([name, { choice, ...ranges }]): Dimension => {
    const [kind = "float", [low, high] = [0, 0]] = Object.entries(ranges)[0] ?? [];
    return choice ? { name, kind: "choice", choices: choice } : { name, kind: kind as "float", low, high };
  });
  const search = { method, space, seed, trials };
  const size = method === "grid" ? gridSize(space, trials) : 0;
  const at = task.locate(["sweep", trials === undefined ? "params" : "trials"]);
  if (trials === undefined && size > maxTrials)
    problems.error(at, `The grid has ${size} points, over the limit of ${maxTrials} trials. Set sweep.trials.`);
  else if (trials !== undefined && size > trials)
    problems.warn(at, `The grid has ${size} points, of which ${trials} are tried.`);
  for (const name of Object.keys(params).filter((other) => Object.hasOwn(task.secrets, other))) {
    problems.error(
      task.locate(["sweep", "params", name]),
      `sweep.params.${name} is also a secret. Rename one of the two.`,
    );
  }
  problems.throwIfAny(request.file);
  const { min_steps: minSteps = 1, factor = 3 } = typeof early_stopping === "object" ? early_stopping : {};
  return {
    search,
    parallel: Math.min(parallel, trialCount(search)),
    metric: { ...metric, halving: early_stopping ? { minSteps, factor } : undefined },
  };
}

/** The sweeps that have not ended, and what users ask of them. */
export class Sweeps {
  readonly byId = new Map<number, Sweep>();
  /** Fires when one has ended. */
  readonly changed = new Signal();
  private readonly mutex = new Mutex();

  constructor(
    private readonly manager: Manager,
    private readonly pools: Pools,
  ) {}

  get isSettled(): boolean {
    return this.byId.size === 0;
  }

  async resume(): Promise<void> {
    for (const record of await this.manager.fleet.context.store.managed.sweeps("open")) {
      if (record.endedAt === null) this.adopt(record, await this.trialsOf(record));
      else this.announce(record);
    }
  }

  async launch(caller: Owned, request: SweepRequest): Promise<SweepSubmission> {
    const { manager } = this;
    const { context } = manager.fleet;
    const { store, vault, clock } = context;
    const [earlier] = await store.managed.sweeps({ requestId: request.request_id });
    if (earlier) return { id: earlier.id, name: earlier.name, notes: [], warnings: [] };
    const { orders } = readOrders(context.home, request, "sweep launch");
    const [order] = orders;
    const settings = readSweep(order);
    const sealedWebhook = sealWebhook(context, request.webhook ?? order.config.jobs.webhook);
    const notes = await checkMachines(manager, orders, false);

    return manager.freezer.freeze(orders, ({ key, specs: [frozen = order.spec], notes: heldBack }) =>
      this.mutex.run(async () => {
        const id = (await store.managed.lastId("sweeps")) + 1;
        const name = order.task.fields.name ?? `sweep-${id}`;
        if (
          [...this.byId.values()].some(({ record }) => record.name === name && record.workspace === caller.workspace)
        ) {
          throw new SkyliftError(
            "conflict",
            `A sweep named ${name} is running. Name this one with -n, or run \`skylift sweep cancel ${name}\`.`,
          );
        }
        const { recipe, secrets } = await cook(manager, caller, order, frozen, `sweep-${id}-${context.randomId()}`);
        // The workers get the files and run `setup`, and the trials only `run`.
        const { setup, uploads, buckets, ...own } = recipe.spec;
        const workerSpec = { ...recipe.spec, run: undefined, checkpoint: undefined, runtimeMs: undefined };
        const [priority, { parallel }] = [priorityOf(orders), settings];
        const sealed = sealSecrets(vault, secrets);
        const record: SweepRecord = {
          ...caller,
          ...settings,
          ...{
            id,
            name,
            priority,
            sealedWebhook,
            poolId: 0,
            owesReport: 0,
            verdict: null,
            cancelledAt: null,
            endedAt: null,
          },
          requestId: request.request_id,
          plan: { ...recipe, ...recoveryOf(order), spec: { ...own, uploads: [] }, parents: [], inputs: [] },
          sealedSecrets: sealed && vault.seal([secrets]),
          submittedAt: clock.now(),
        };
        const policy = { min: parallel, max: parallel, threshold: 1, upMs: 0, downMs: 0 };
        const pool = {
          ...caller,
          name,
          policy,
          priority,
          recipe: { ...recipe, spec: workerSpec },
          sealedSecrets: sealed,
          frozen: key,
          sweepId: id,
        };
        await this.pools.create(pool, (poolId) => Object.assign(record, { poolId }));
        this.adopt(record, []);
        return { id, name, notes: [...notes, ...heldBack], warnings: warningsOf(order) };
      }),
    );
  }

  /** Newest first. */
  async list(workspace: string): Promise<SweepRecord[]> {
    const stored = await this.manager.fleet.context.store.managed.sweeps({ workspace });
    return stored.map((record) => this.byId.get(record.id)?.record ?? record);
  }

  /** The newest of that name, unless `id` says which. */
  async find(workspace: string, name: string, id?: number): Promise<SweepRecord> {
    const [found] = await this.manager.fleet.context.store.managed.sweeps({
      workspace,
      name,
      ...(id !== undefined && { id }),
    });
    if (found) return this.byId.get(found.id)?.record ?? found;
    const names = (await this.list(workspace)).map((record) => record.name);
    throw new SkyliftError(
      "not_found",
      `There is no sweep named ${name}. ${didYouMean(name, names, "`skylift sweep status` lists them.")}`,
    );
  }

  async describe(record: SweepRecord): Promise<SweepInfo> {
    const { id, name, metric, search, verdict, owner, submittedAt, cancelledAt, endedAt } = record;
    const live = this.byId.get(id);
    const viewpoint = { now: this.manager.fleet.context.clock.now(), poolNames: new Map() };
    const trials = (live?.trials ?? (await this.trialsOf(record))).flatMap((trial) =>
      describeTasks(trial, this.manager.jobs.get(trial.id), viewpoint).map(
        ({ status, reason, runtime_seconds }): TrialInfo => ({
          number: trial.trial?.number ?? 0,
          job: trial.id,
          params: trial.trial?.params ?? {},
          value: status.startsWith("FAILED") ? null : (trial.tasks[0]?.value ?? null),
          status,
          reason,
          runtime_seconds,
        }),
      ),
    );
    const sign = metric.goal === "min" ? 1 : -1;
    const best =
      trials
        .filter(({ status }) => status === "SUCCEEDED")
        .sort((a, b) => sign * (Number(a.value) - Number(b.value)))[0] ?? null;
    const active =
      cancelledAt !== null
        ? "CANCELLING"
        : verdict
          ? "WINDING_DOWN"
          : trials.length > 0
            ? "RUNNING"
            : live?.pool?.workers.size
              ? "STARTING"
              : "PENDING";
    return {
      id,
      name,
      status: endedAt !== null && verdict ? verdict.status : active,
      reason: verdict?.reason ?? live?.pool?.obstacle ?? null,
      metric: { name: metric.name, goal: metric.goal },
      search: search.method,
      total_trials: trialCount(search),
      ended_trials: trials.filter(({ status }) => isFinal(status)).length,
      best,
      trials,
      owner,
      submitted_at: timeOf(submittedAt),
      ended_at: endedAt === null ? null : timeOf(endedAt),
    };
  }

  private async trialsOf({ id, workspace }: SweepRecord): Promise<ManagedSummary[]> {
    const live = [...this.manager.jobs.values()].flatMap(({ record }) => (record.sweepId === id ? record : []));
    const ended = await this.manager.fleet.context.store.managed.endedJobs({ workspace, sweepId: id });
    return [...live, ...ended.filter((trial) => !live.some((other) => other.id === trial.id))].sort(
      (a, b) => a.id - b.id,
    );
  }

  private adopt(record: SweepRecord, trials: ManagedSummary[]): void {
    const sweep = new Sweep(this.manager, record, this.pools.byId.get(record.poolId), trials);
    this.byId.set(record.id, sweep);
    sweep.changed.listen(() => {
      if (record.endedAt === null || !this.byId.delete(record.id)) return;
      if (record.owesReport) this.announce(record);
      this.changed.notify();
    });
  }

  private announce(record: SweepRecord): void {
    const { fleet, reporter } = this.manager;
    const describe = async () => {
      const { trials: _, ...sweep } = await this.describe(record);
      return { event: "sweep.ended", text: `Sweep ${sweep.name} ${sweep.status}`, ...sweep };
    };
    reporter.send(record.sealedWebhook, describe, () =>
      fleet.context.store.managed.updateSweep(record, { owesReport: 0, sealedWebhook: null }),
    );
  }
}
