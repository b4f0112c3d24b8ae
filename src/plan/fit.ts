import { SkyliftError } from "../base/errors.js";
import { plural } from "../base/format.js";
import type { Demand } from "../protocol/agent.js";
import { formatInfra } from "../task/infra.js";
import type { Alternatives, Resources } from "../task/resources.js";
import type { Role } from "../task/roles.js";
import { demandsOn, type PlacedNode } from "./placement.js";
import { describeRequest } from "./shortage.js";

/** What a task asks for. */
export interface Request {
  resources: Alternatives;
  numNodes: number;
  /** Set if it can do with fewer. */
  minNodes?: number;
  roles?: Role[];
}

/** The alternative of a task that a cluster can give, and what it takes of each node. */
export interface Fit {
  resources: Resources;
  demand: Demand;
  /** For each node, where roles make them differ. */
  demands?: Demand[];
  gpuName?: string;
}

export function gpusOf(node: PlacedNode | undefined): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const { id, share } of node?.capacity.gpus ?? []) {
    const name = node?.offer.gpus.find((gpu) => gpu.id === id)?.name ?? "GPU";
    counts[name] = (counts[name] ?? 0) + share;
  }
  return counts;
}

/** The first of the task's alternatives that the cluster can give. */
export function fitOn(
  { resources: { options }, numNodes, roles }: Request,
  {
    record,
    nodes,
  }: { record: { name: string; provider: string; infra: string; resources: Resources }; nodes: readonly PlacedNode[] },
): Fit {
  const [, region, zone] = record.infra.split("/");
  const here = options.filter(
    ({ infra }) =>
      (infra.cloud ?? record.provider) === record.provider &&
      (infra.region ?? region) === region &&
      (infra.zone ?? zone) === zone,
  );
  // The alternative that the cluster was made for comes first.
  const isOriginal = ({ accelerator }: Resources): number =>
    Number(JSON.stringify(accelerator) === JSON.stringify(record.resources.accelerator));
  for (const resources of here.toSorted((a, b) => isOriginal(b) - isOriginal(a))) {
    const demands = demandsOn(nodes, resources, numNodes, roles);
    const demand = demands?.[0];
    if (!demand) continue;
    const gpuName = demand.gpus > 0 ? Object.keys(gpusOf(nodes[0]))[0] : undefined;
    return { resources, demand, demands: roles && demands, gpuName };
  }
  const gpus = Object.entries(gpusOf(nodes[0])).map(([name, count]) => `${name}:${count}`);
  const has = `${plural(nodes.length, "node")} on ${record.infra}, with ${plural(nodes[0]?.capacity.cpus ?? 0, "CPU")} and ${gpus.join(", ") || "no GPU"}`;
  const wanted =
    describeRequest(options, numNodes, roles) + (here.length > 0 ? "" : ` on ${formatInfra(options[0]?.infra ?? {})}`);
  throw new SkyliftError(
    "invalid",
    `The task asks for ${wanted}, but cluster ${record.name} has ${has}. Ask for what it has, or launch another cluster.`,
  );
}
