import type { Capacity, Demand } from "../protocol/agent.js";
import type { Resources } from "../task/resources.js";
import { type Role, resourcesFor, rolesByNode } from "../task/roles.js";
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
  roles?: readonly Role[],
): Placement[] {
  const placements = [...new Set(offers.map((offer) => offer.infra))].flatMap((infra): Placement[] => {
    const candidates = offers.filter((offer) => offer.infra === infra);
    const nodes: PlacedNode[] = [];
    for (const role of roles ?? [undefined]) {
      const taken = [...claims, ...nodes.map((node) => node.claim)];
      const options = resourcesFor(role, resources);
      const own = firstOf(options, (option) => placeAlike(option, role?.count ?? numNodes, candidates, taken, role));
      if (!own) return [];
      nodes.push(...own);
    }
    return [{ resources, infra, nodes, hourlyCost: nodes.reduce((sum, node) => sum + node.offer.hourlyCost, 0) }];
  });
  return placements.sort((a, b) => a.hourlyCost - b.hourlyCost);
}

function firstOf<T>(options: readonly Resources[], attempt: (option: Resources) => T | undefined): T | undefined {
  return options.reduce<T | undefined>((found, option) => found ?? attempt(option), undefined);
}

/** Each gets a machine of its own, though nodes of other roles may be on it too. */
function placeAlike(
  resources: Resources,
  count: number,
  offers: readonly Offer[],
  claims: readonly Claim[],
  role: Role | undefined,
): PlacedNode[] | undefined {
  const nodes: PlacedNode[] = [];
  while (nodes.length < count) {
    const taken = [...claims, ...nodes.map((node) => node.claim)];
    const open = offers.filter(
      (offer) => offer.stackable || !nodes.some((node) => node.offer.machine === offer.machine),
    );
    const [best] = open
      .flatMap((offer) => placeNode(resources, offer, taken) ?? [])
      .map((node) => ({ node, drawbacks: drawbacks(node, taken) }))
      .sort((a, b) => a.drawbacks.map((value, at) => value - (b.drawbacks[at] ?? 0)).find(Boolean) ?? 0);
    if (!best) return undefined;
    nodes.push(role ? { ...best.node, claim: { ...best.node.claim, resources } } : best.node);
  }
  // Ranks follow the order in which the hosts are listed.
  return nodes.sort((a, b) => offers.indexOf(a.offer) - offers.indexOf(b.offer));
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

/** What a job with `resources` takes on each of its nodes, or undefined if the cluster could never give it. */
export function demandsOn(
  nodes: readonly Pick<PlacedNode, "offer" | "capacity">[],
  resources: Resources,
  numNodes: number,
  roles?: readonly Role[],
): Demand[] | undefined {
  const defaultCpus = Math.min(defaultJobCpus, ...nodes.map(({ capacity }) => capacity.cpus));
  const wanted = rolesByNode(numNodes, roles);
  const demands: Demand[] = [];
  for (const { offer, capacity } of nodes) {
    if (demands.length === numNodes) break;
    const gpus = offer.gpus.filter((gpu) => capacity.gpus.some(({ id }) => id === gpu.id));
    const met = firstOf(resourcesFor(wanted[demands.length], resources), ({ cpus, memory, accelerator }) => {
      const demand = { cpus: cpus?.amount ?? defaultCpus, gpus: accelerator?.count ?? 0 };
      const rightGpus = !accelerator || gpus.every((gpu) => gpuMatches(accelerator.name, gpu));
      return rightGpus && (memory?.amount ?? 0) <= offer.memoryGb && allot(capacity, demand) ? demand : undefined;
    });
    if (met) demands.push(met);
  }
  return demands.length === numNodes ? demands : undefined;
}
