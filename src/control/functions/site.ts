// Finds a session its nodes: a kept pool, a new one, or the user's cluster.
import { createHash } from "node:crypto";
import { SkyliftError } from "../../base/errors.js";
import { plural } from "../../base/format.js";
import { shellQuote } from "../../base/shell.js";
import { fitOn } from "../../plan/fit.js";
import type { Claim } from "../../plan/offer.js";
import type { Placement } from "../../plan/placement.js";
import { checkResourceSupport } from "../../plan/support.js";
import type { SessionRequest } from "../../protocol/session.js";
import type { Recipe } from "../../state/managed-records.js";
import type { Owned } from "../../state/records.js";
import { parseInfra } from "../../task/infra.js";
import { rank } from "../clusters/planner.js";
import { warningsOf } from "../jobs/order.js";
import { sealSecrets } from "../jobs/staging.js";
import type { Launcher } from "../launcher.js";
import { cook, needOf } from "../managed/intake.js";
import type { Manager } from "../managed/manager.js";
import type { Need } from "../managed/scheduler.js";
import type { Pool } from "../pools/pool.js";
import type { Pools } from "../pools/pools.js";
import { type Blueprint, readBlueprint } from "./blueprint.js";
import type { Leases } from "./leases.js";
import { type Posting, QueuedPosting, seatedPosting } from "./posting.js";

export interface SiteServices {
  manager: Manager;
  launcher: Launcher;
  pools: Pools;
  leases: Leases;
}

export interface Site {
  name: string;
  blueprint: Blueprint;
  choice: number;
  /** How many jobs of workers there may be. */
  max: number;
  pool?: Pool;
  post(): Promise<Posting>;
}

interface Choice {
  choice: number;
  need: Need;
  placement: Placement;
  max: number;
  notes: string[];
}

export async function findSite(
  services: SiteServices,
  caller: Owned,
  request: SessionRequest,
  notice: (text: string) => void,
): Promise<Site> {
  const { manager, leases } = services;
  const blueprints = request.specs.map((spec) => readBlueprint(manager.fleet, caller.workspace, request, spec));
  const onCluster = blueprints.find(({ cluster }) => cluster);
  if (onCluster && blueprints.length > 1)
    throw new SkyliftError("invalid", "A cluster cannot be one of several specs. Give it alone.");
  const fingerprint = fingerprintOf(request, blueprints);
  const pool = onCluster
    ? undefined
    : (leases.take(caller, fingerprint) ?? (await newPool(services, caller, request, blueprints, fingerprint, notice)));
  const choice = pool?.record.policy.lease?.choice ?? 0;
  const blueprint = blueprints[choice] as Blueprint;
  const post = pool ? () => seat(manager, caller, pool, blueprint) : enqueuer(services, caller, blueprint);
  for (const warning of warningsOf(blueprint.order)) notice(`warning: ${warning}`);
  const name = pool?.record.name ?? blueprint.cluster?.record.name ?? "";
  return { name, blueprint, choice, max: pool?.record.policy.max ?? 1, pool, post };
}

/** All that decides what the nodes are and what is installed on them. Local files are synced for each session. */
function fingerprintOf({ selection, runtime }: SessionRequest, blueprints: Blueprint[]): string {
  const parts = blueprints.map(({ name, min, max, settings, order, workers }) => {
    const { setup, envs, git, uploads } = order.spec;
    const mounts = order.mounts.map(({ field: _, ...mount }) => mount);
    const files = [git, uploads, setup && [envs, order.secrets.variables]];
    return [name, min, max, needOf(order), settings.allocation, setup, workers.setup, mounts, files];
  });
  return createHash("sha256")
    .update(JSON.stringify([selection, runtime.language, parts]))
    .digest("hex");
}

function needsOf({ order, settings }: Blueprint): Need {
  const need = needOf(order);
  if (settings.allocation !== "spot-if-available") return need;
  const options = need.resources.options.flatMap((option) => [{ ...option, use_spot: true }, option]);
  return { ...need, resources: { ...need.resources, options } };
}

async function weigh({ fleet, scheduler }: Manager, blueprint: Blueprint, choice: number): Promise<Choice> {
  const need = needsOf(blueprint);
  const found = await scheduler.survey(need);
  const place = (fewest: number, most: number, claims: Claim[]): Placement =>
    rank({ ...need, minNodes: fewest * need.numNodes, numNodes: most * need.numNodes }, found, claims)[0];
  const first = Math.max(1, blueprint.min);
  const placement = place(first, first, fleet.claims());
  const max = place(first, blueprint.max, []).nodes.length / need.numNodes;
  const cap = max < blueprint.max ? [`There are machines for only ${plural(max, "node")}.`] : [];
  return { choice, need, placement, max, notes: [...found.notes, ...found.unreachable, ...cap] };
}

async function choose(manager: Manager, { selection }: SessionRequest, blueprints: Blueprint[]): Promise<Choice[]> {
  const results = await Promise.allSettled(blueprints.map((blueprint, at) => weigh(manager, blueprint, at)));
  const able = results.flatMap((result) => (result.status === "fulfilled" ? result.value : []));
  if (able.length > 0) {
    return selection === "first" ? able : able.sort((a, b) => a.placement.hourlyCost - b.placement.hourlyCost);
  }
  const errors: SkyliftError[] = results.map((result) => (result as PromiseRejectedResult).reason);
  // The planner's advice names the flags of commands.
  const texts = errors.map(({ message }) =>
    message
      .replace(/ \(--gpus.*/, ", or name other machines with infra.")
      .replace(/, or wait for room with --.*/, ", or close another pool.")
      .replace(/with --infra, as in .*/, 'with infra, as in "local" or "ssh/HOST".'),
  );
  throw new SkyliftError(
    errors.some(({ code }) => code === "no_capacity") ? "no_capacity" : (errors[0]?.code ?? "invalid"),
    texts.map((text, at) => (texts.length > 1 ? `Spec ${at + 1}: ${text}` : text)).join("\n"),
  );
}

async function newPool(
  services: SiteServices,
  caller: Owned,
  request: SessionRequest,
  blueprints: Blueprint[],
  fingerprint: string,
  notice: (text: string) => void,
): Promise<Pool> {
  const { manager, pools, leases } = services;
  const { context } = manager.fleet;
  let choices: Choice[] | undefined;
  while (!choices) {
    choices = await choose(manager, request, blueprints).catch(async (error: SkyliftError) => {
      const name = error.code === "no_capacity" ? await leases.giveUpOne(caller) : undefined;
      if (name === undefined) throw error;
      notice(`Took down the kept pool ${name} to make room.`);
      return undefined;
    });
  }
  const { choice, need, placement, max, notes } = choices[0] as Choice;
  const { order, min, settings, name } = blueprints[choice] as Blueprint;
  const provider = context.providers.find((other) => other.name === placement.nodes[0]?.offer.provider);
  const asked = settings.allocation === "spot-if-available" ? { use_spot: undefined } : {};
  if (provider) checkResourceSupport(order.task, { ...placement.resources, ...asked }, provider, order.problems);
  order.problems.throwIfAny(undefined);
  for (const note of notes) notice(note);
  // The place that has room for all comes first. The rest are for when launching there fails.
  const best = { ...placement.resources, infra: parseInfra(placement.infra) ?? placement.resources.infra };
  const resources = { options: [best, ...choices.flatMap((other) => other.need.resources.options)], ordered: true };
  // Only `setup` needs the files before a session brings them.
  const uploads = order.spec.setup === undefined ? [] : order.spec.uploads;
  const own = { ...order, spec: { ...order.spec, uploads, run: undefined, framework: undefined } };
  return manager.freezer.freeze([own], async ({ key, specs: [spec = own.spec] }) => {
    const { recipe, secrets } = await cook(manager, caller, own, spec, `pool-${context.randomId()}`);
    const stem = name?.match(/^[a-z][\w.-]{0,40}/i)?.[0] ?? "functions";
    return pools.create({
      ...caller,
      name: `${stem}-${context.randomId().slice(0, 6)}`,
      recipe: { ...recipe, ...need, resources },
      policy: { min, max, threshold: 1, upMs: 0, downMs: 0, lease: { fingerprint, choice, ttlMs: ttlOf(settings) } },
      ...{ priority: 0, sweepId: null, frozen: key, sealedSecrets: sealSecrets(context.vault, secrets) },
    });
  });
}

export const ttlOf = ({ ttl = 600_000 }: Blueprint["settings"]): number => ttl;

async function seat(
  manager: Manager,
  caller: Owned,
  { record }: Pool,
  { order, workers }: Blueprint,
): Promise<Posting> {
  const { vault, randomId } = manager.fleet.context;
  const [job] = await manager.add(async (id) => {
    const spec: Recipe["spec"] = { ...order.spec, ...workers, git: undefined };
    const { recipe, secrets } = await cook(
      manager,
      caller,
      { ...order, mounts: [] },
      spec,
      `job-${id}-${randomId()}/0`,
    );
    const task = {
      ...recipe,
      resources: record.recipe.resources,
      parents: [],
      inputs: [],
      maxRestarts: 0,
      restartCodes: [],
    };
    return [
      {
        ...caller,
        ...{ name: record.name, taskNames: [record.name], plan: { tasks: [task] }, poolId: record.id, priority: 0 },
        ...{ requestId: `session/${id}/${randomId()}`, frozen: null, sealedWebhook: null, sweepId: null, trial: null },
        sealedSecrets: sealSecrets(vault, secrets) && vault.seal([secrets]),
      },
    ];
  });
  const managed = job as NonNullable<typeof job>;
  return seatedPosting(managed, () => manager.cancel([managed]));
}

function enqueuer(
  { manager, launcher }: SiteServices,
  caller: Owned,
  { cluster, order, workers }: Blueprint,
): Site["post"] {
  const own = cluster as NonNullable<typeof cluster>;
  const fit = fitOn(order.task, own);
  checkResourceSupport(order.task, fit.resources, own.provider, order.problems);
  order.problems.throwIfAny(undefined);
  // In a subshell, so that the image is built even if the user's setup ends with `exit`.
  const setups = [order.spec.setup && `(eval ${shellQuote(order.spec.setup)}) || exit`, workers.setup];
  const spec = { ...order.spec, ...workers, setup: setups.filter(Boolean).join("\n") || undefined };
  const submit = async (): Promise<number> => {
    const { randomId } = manager.fleet.context;
    const request = { ...order.request, request_id: `session/${randomId()}${randomId()}` };
    return (await launcher.enqueue(caller, { ...order, spec, request }, own, fit)).job.id;
  };
  return async () => new QueuedPosting(own, submit);
}
