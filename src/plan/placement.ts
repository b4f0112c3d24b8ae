import type { Capacity, Demand } from "../protocol/agent.js";
import type { Resources } from "../task/resources.js";
import { allot, remaining } from "./allot.js";
import { gpuMatches } from "./gpu-names.js";
import type { Claim, Offer } from "./offer.js";

export interface PlacedNode {
  offer: Offer;
  claim: Claim;
  /** What its queue may hand out. */
  capacity: Capacity;
}

export interface Placement {
  resources: Resources;
  infra: string;
  hourlyCost: number;
  nodes: PlacedNode[];
}

/** What of a machine no cluster has reserved. */
export function unclaimed(offer: Offer, claims: readonly Claim[]): Capacity & { memoryGb: number } {
  const taken = claims.filter((claim) => claim.machine === offer.machine);
  const whole = { cpus: offer.cpus, gpus: offer.gpus.map(({ id }) => ({ id, share: 1 })) };
  return { ...remaining(whole, taken), memoryGb: taken.reduce((left, claim) => left - claim.memoryGb, offer.memoryGb) };
}

/** A node with `resources` on the machine, if what is left of it is enough. Only what is asked for is reserved. */
export function placeNode(resources: Resources, offer: Offer, claims: readonly Claim[]): PlacedNode | undefined {
  const { cpus, memory, accelerator } = resources;
  const free = unclaimed(offer, claims);
  const memoryGb = (memory?.amount ?? 0) * (memory?.perCpu ? (cpus?.amount ?? 1) : 1);
  if (memoryGb > free.memoryGb) return undefined;
  const matching = offer.gpus.filter((gpu) => accelerator && gpuMatches(accelerator.name, gpu));
  const demand = { cpus: cpus?.amount ?? 0, gpus: accelerator?.count ?? 0 };
  const among = (gpus: typeof matching): Capacity | undefined =>
    allot(
      { cpus: Math.max(0, free.cpus), gpus: free.gpus.filter(({ id }) => gpus.some((gpu) => gpu.id === id)) },
      demand,
    );
  const part = among(matching.filter((gpu) => !gpu.busy)) ?? among(matching);
  if (!part) return undefined;
  return {
    offer,
    claim: {
      machine: offer.dedicated ? "" : offer.machine,
      gpus: part.gpus,
      cpus: offer.stackable ? 0 : part.cpus,
      memoryGb: offer.stackable ? 0 : memoryGb,
    },
    capacity: { cpus: cpus && !cpus.orMore ? cpus.amount : offer.cpus, gpus: part.gpus },
  };
}

/** The ways to make a whole cluster from `offers`, one for each infra that has room, cheapest first. */
export function placeCluster(
  resources: Resources,
  numNodes: number,
  offers: readonly Offer[],
  claims: readonly Claim[],
): Placement[] {
  const placements = [...new Set(offers.map((offer) => offer.infra))].flatMap((infra): Placement[] => {
    const candidates = offers.filter((offer) => offer.infra === infra);
    const nodes: PlacedNode[] = [];
    while (nodes.length < numNodes) {
      const taken = [...claims, ...nodes.map((node) => node.claim)];
      const open = candidates.filter(
        (offer) => offer.stackable || !nodes.some((node) => node.offer.machine === offer.machine),
      );
      const [best] = open
        .flatMap((offer) => placeNode(resources, offer, taken) ?? [])
        .map((node) => ({ node, drawbacks: drawbacks(node, taken) }))
        .sort((a, b) => a.drawbacks.map((value, at) => value - (b.drawbacks[at] ?? 0)).find(Boolean) ?? 0);
      if (!best) return [];
      nodes.push(best.node);
    }
    // Ranks follow the order in which the hosts are listed.
    nodes.sort((a, b) => candidates.indexOf(a.offer) - candidates.indexOf(b.offer));
    return [{ resources, infra, nodes, hourlyCost: nodes.reduce((sum, node) => sum + node.offer.hourlyCost, 0) }];
  });
  return placements.sort((a, b) => a.hourlyCost - b.hourlyCost);
}

/** Weightiest first: GPUs that others are using, then neighbours, then GPUs that would stand idle beside a CPU job. */
function drawbacks({ offer, claim }: PlacedNode, claims: readonly Claim[]): number[] {
  return [
    offer.gpus.filter((gpu) => gpu.busy && claim.gpus.some(({ id }) => id === gpu.id)).length,
    claims.filter((other) => other.machine === offer.machine).length,
    claim.gpus.length === 0 ? offer.gpus.length : 0,
  ];
}

// As in SkyPilot, which keeps a long queue from starting all at once.
const defaultJobCpus = 0.5;

/** What a job with `resources` takes on each of `numNodes` nodes, or undefined if the cluster could never give it. */
export function demandOn(
  nodes: readonly Pick<PlacedNode, "offer" | "capacity">[],
  resources: Resources,
  numNodes: number,
): Demand | undefined {
  const { cpus, memory, accelerator } = resources;
  const demand = {
    cpus: cpus?.amount ?? Math.min(defaultJobCpus, ...nodes.map(({ capacity }) => capacity.cpus)),
    gpus: accelerator?.count ?? 0,
  };
  const able = nodes.filter(({ offer, capacity }) => {
    const gpus = offer.gpus.filter((gpu) => capacity.gpus.some(({ id }) => id === gpu.id));
    const rightGpus = !accelerator || gpus.every((gpu) => gpuMatches(accelerator.name, gpu));
    return rightGpus && (memory?.amount ?? 0) <= offer.memoryGb && allot(capacity, demand) !== undefined;
  });
  return able.length >= numNodes ? demand : undefined;
}
