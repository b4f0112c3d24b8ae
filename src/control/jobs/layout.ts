// Which node of a job runs which ranks.
import { ranksPerNode } from "../../frameworks/index.js";
import type { Fit } from "../../plan/fit.js";
import type { PlacedNode } from "../../plan/placement.js";
import type { Demand } from "../../protocol/agent.js";
import type { StreamId } from "../../protocol/events.js";
import type { JobRecord, JobSpec, LooseSpec } from "../../state/records.js";
import { type Role, rolesByNode } from "../../task/roles.js";

/** One node's part of a job. */
export interface Position {
  role: Role | undefined;
  demand: Demand;
  ranks: number;
}

export function layoutOf({ numNodes, roles, demand: common, demands, framework, workers }: JobSpec): Position[] {
  return rolesByNode(numNodes, roles).map((role, at) => {
    const demand = demands?.[at] ?? common;
    const trains = role === undefined || role.name === "chief" || role.name === "worker";
    return { role, demand, ranks: trains ? (workers?.slots ?? ranksPerNode(framework, demand.gpus)) : 1 };
  });
}

export function fitSpec(
  { sharesCpusWith, ...spec }: LooseSpec,
  { demand, demands, gpuName }: Fit,
  nodes: readonly PlacedNode[],
): JobSpec {
  const fitted = { ...spec, demand, demands, gpuName };
  if (!spec.workers || sharesCpusWith === undefined) return fitted;
  const cpusOf = ({ offer, capacity }: PlacedNode): number =>
    offer.stackable ? Math.min(capacity.cpus, offer.cpus / sharesCpusWith) : capacity.cpus;
  const slots = demand.gpus > 0 ? 1 : Math.max(1, Math.floor(Math.min(...nodes.map(cpusOf))));
  return { ...fitted, workers: { ...spec.workers, slots } };
}

export function rankCount(spec: JobSpec): number {
  return spec.run === undefined ? 0 : layoutOf(spec).reduce((sum, { ranks }) => sum + ranks, 0);
}

/** The cluster's nodes that run the job's ranks, in order. */
export function gangNodes({ allotments }: JobRecord): number[] {
  return (allotments ?? []).flatMap((allotment, node) => (allotment ? node : []));
}

/** The roles of the gang's nodes, by their ranks in the cluster. */
export function rolesOf(job: JobRecord): Map<number, Role | undefined> {
  const roles = rolesByNode(job.spec.numNodes, job.spec.roles);
  return new Map(gangNodes(job).map((node, at) => [node, roles[at]]));
}

export function setsUp({ setup, setupOn }: JobSpec, node: number): boolean {
  return setup !== undefined && (setupOn?.includes(node) ?? true);
}

/** Every stream that the job can have: `setup` runs on all of a cluster's nodes, `run` on the gang's. */
export function streamsOf(job: JobRecord): StreamId[] {
  const layout = layoutOf(job.spec);
  const setups = (job.allotments ?? []).flatMap((_, node): StreamId | [] =>
    setsUp(job.spec, node) ? { stage: "setup", node, rank: node } : [],
  );
  const runs = gangNodes(job)
    .flatMap((node, at) => Array<number>(layout[at]?.ranks ?? 1).fill(node))
    .map((node, rank): StreamId => ({ stage: "run", node, rank }));
  return [...setups, ...runs];
}
