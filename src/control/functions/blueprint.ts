// Turns what a client says of a pool into an ordinary task.
import { SkyliftError } from "../../base/errors.js";
import { didYouMean } from "../../base/suggest.js";
import type { SessionRequest } from "../../protocol/session.js";
import type { LooseSpec } from "../../state/records.js";
import { formatAccelerator } from "../../task/accelerators.js";
import { check } from "../../task/check.js";
import { loadConfig } from "../../task/config.js";
import { Problems } from "../../task/problems.js";
import { type FunctionPoolSpec, functionPoolSchema, resourceKeys, taskKeys } from "../../task/schema/function-pool.js";
import { treeOf } from "../../task/tree.js";
import type { Cluster } from "../clusters/cluster.js";
import { type Fleet, goingAway } from "../clusters/fleet.js";
import { type Order, readOrders } from "../jobs/order.js";
import { workerScripts } from "./scripts.js";

export interface Blueprint {
  name?: string;
  settings: FunctionPoolSpec;
  /** For one job: the whole gang, or else one node. */
  order: Order;
  /** How many such jobs there are. */
  min: number;
  max: number;
  /** Its ranks work together, and are all in one job. */
  isGang: boolean;
  /** The user's own, if it is to run there. */
  cluster?: Cluster;
  /** What makes the order's job one of function workers. */
  workers: Pick<LooseSpec, "setup" | "run" | "framework" | "uploads" | "workers" | "sharesCpusWith">;
}

const invalid = (message: string): SkyliftError => new SkyliftError("invalid", message);

function settingsOf(
  home: string,
  request: SessionRequest,
  { name, ...written }: Record<string, unknown>,
): FunctionPoolSpec {
  const problems = new Problems();
  const given = Object.fromEntries(Object.entries(written).filter(([, value]) => value !== null));
  const own = check(functionPoolSchema, treeOf(given), problems);
  problems.throwIfAny(undefined);
  if (typeof name !== "string") return own ?? {};
  const { pools = {} } = loadConfig(home, request.cwd, request.config);
  if (Object.hasOwn(pools, name)) return { ...pools[name], ...own };
  const hint = didYouMean(name, Object.keys(pools), `Add it under "pools" in ${home}/config.yaml or .skylift.yaml.`);
  throw new SkyliftError("not_found", `The config has no pool named ${name}. ${hint}`);
}

function resourcesOf(settings: FunctionPoolSpec, cluster: Cluster | undefined): Record<string, unknown> {
  const { image: { base, dockerfile } = {}, allocation } = settings;
  if (dockerfile !== undefined) {
    throw invalid(
      "This version of Skylift has no provider that builds a Dockerfile. List its steps in the image instead.",
    );
  }
  const { accelerator } = cluster?.record.resources ?? {};
  return {
    ...(accelerator && { accelerators: formatAccelerator(accelerator) }),
    ...settings.resources,
    ...Object.fromEntries(resourceKeys.flatMap((key) => (settings[key] === undefined ? [] : [[key, settings[key]]]))),
    ...(allocation === "spot" && { use_spot: true }),
    ...(base !== undefined && { image_id: `docker:${base}` }),
  };
}

export function readBlueprint(
  fleet: Fleet,
  workspace: string,
  request: SessionRequest,
  written: Record<string, unknown>,
): Blueprint {
  const { home, randomId } = fleet.context;
  const settings = settingsOf(home, request, written);
  const cluster = settings.cluster === undefined ? undefined : fleet.getOwn(workspace, settings.cluster);
  if (cluster && cluster.record.goal !== "up") throw goingAway(cluster.record);
  const { min, max } = settings.nodes ?? { min: cluster?.nodes.length ?? 1, max: cluster?.nodes.length ?? 1 };
  const hasFramework = [settings.framework ?? []].flat().length > 0 || settings.roles !== undefined;
  const isOneJob = hasFramework || Boolean(settings.checkpoint) || cluster !== undefined;
  if (isOneJob && min !== max) {
    throw invalid("nodes cannot be a range on a cluster, or with a framework, roles or a checkpoint. Give one number.");
  }
  if (settings.roles && settings.nodes)
    throw invalid('nodes cannot stand beside "roles", which count the nodes. Remove it.');
  const task = {
    ...Object.fromEntries(taskKeys.map((key) => [key, settings[key]])),
    name: "functions",
    envs: { ...settings.image?.env, ...(settings.envs as object) },
    resources: resourcesOf(settings, cluster),
    num_nodes: settings.roles ? undefined : isOneJob ? max : 1,
    run: "workers",
  };
  const { cwd, config, store_env, git_auth } = request;
  const [order] = readOrders(home, { cwd, config, store_env, git_auth, task, request_id: randomId() }, "launch").orders;
  const { plugin, uploads, ...scripts } = workerScripts(request, settings.image);
  const { slots } = settings;
  return {
    ...{ settings, order, cluster, isGang: hasFramework },
    name: typeof written.name === "string" ? written.name : undefined,
    ...(isOneJob ? { min: 1, max: 1 } : { min, max }),
    workers: {
      ...scripts,
      framework: [plugin, ...[order.spec.framework ?? []].flat()],
      uploads: [...order.spec.uploads, ...uploads],
      workers: { slots, splitsGpus: !hasFramework },
      sharesCpusWith: slots === undefined && !hasFramework ? max : undefined,
    },
  };
}
