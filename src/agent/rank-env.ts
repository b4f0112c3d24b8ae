import { networkInterfaces } from "node:os";
import { addressOf, type RankPlace } from "../frameworks/framework.js";
import { frameworksOf, ranksPerNode } from "../frameworks/index.js";
import { tfConfig } from "../frameworks/tensorflow.js";
import type { Assignment, Capacity } from "../protocol/agent.js";

type Run = NonNullable<Assignment["run"]>;
type Layout = NonNullable<Run["layout"]>;

const sumOfRanks = (nodes: Layout): number => nodes.reduce((sum, { ranks }) => sum + ranks, 0);

function layoutOf({ layout, ips, framework }: Run, allotment: Capacity): Layout {
  return layout ?? ips.map(() => ({ ranks: ranksPerNode(framework, allotment.gpus.length) }));
}

export function localRanks(run: Run | undefined, allotment: Capacity): number[] {
  if (!run) return [];
  const layout = layoutOf(run, allotment);
  const first = sumOfRanks(layout.slice(0, run.nodeRank));
  return Array.from({ length: layout[run.nodeRank]?.ranks ?? 1 }, (_, local) => first + local);
}

export function visibleGpus({ gpus }: Pick<Capacity, "gpus">): Record<string, string> {
  // The ids are nvidia-smi's, which counts in bus order; CUDA by default does not.
  return { CUDA_VISIBLE_DEVICES: gpus.map(({ id }) => id).join(","), CUDA_DEVICE_ORDER: "PCI_BUS_ID" };
}

/** With more ranks than GPUs, several get the same one. */
function shareOf({ gpus }: Capacity, localRank: number, ranks: number): Capacity["gpus"] {
  const start = Math.floor((localRank * gpus.length) / ranks);
  return gpus.slice(start, Math.max(start + 1, Math.floor(((localRank + 1) * gpus.length) / ranks)));
}

/**
 * What only the node can tell a rank: its GPUs, its place among the ranks, and how to reach the others.
 * Each of `ports` starts a node's block of free ones, of which each plug-in gets the next.
 */
export function rankEnv(run: Run, allotment: Capacity, rank: number, ports: number[]): Record<string, string> {
  const { ips, nodeRank } = run;
  const layout = layoutOf(run, allotment);
  const { ranks = 1, role } = layout[nodeRank] ?? {};
  const localRank = rank - sumOfRanks(layout.slice(0, nodeRank));
  const placeFor = (plugin: number): RankPlace => {
    const nodes = ips.map((host, at) => ({ host, port: (ports[at] ?? 0) + plugin, role: layout[at]?.role }));
    const { host = "", port = 0 } = nodes[0] ?? {};
    const worldSize = sumOfRanks(layout.filter(({ role = "worker" }) => role === "chief" || role === "worker"));
    const hasGpus = allotment.gpus.length > 0;
    return { rank, worldSize, localRank, ranksPerNode: ranks, nodeRank, nodes, host, port, hasGpus };
  };
  const place = placeFor(0);
  const device = Object.entries(networkInterfaces()).find(([, addresses]) =>
    addresses?.some(({ address }) => address === ips[nodeRank]),
  )?.[0];
  const variables = {
    ...visibleGpus(run.splitsGpus ? { gpus: shareOf(allotment, localRank, ranks) } : allotment),
    SKYLIFT_RANK: rank,
    SKYLIFT_NUM_RANKS: sumOfRanks(layout),
    SKYLIFT_WORLD_SIZE: place.worldSize,
    SKYLIFT_LOCAL_RANK: localRank,
    SKYLIFT_NODE_IP: ips[nodeRank],
    SKYLIFT_NODE_ADDRESS: addressOf({ host: ips[nodeRank] ?? "", port: ports[nodeRank] ?? 0 }),
    SKYLIFT_RENDEZVOUS_PORT: place.port,
    // torchrun's default for --master-port.
    PET_MASTER_PORT: place.port,
    // Gloo would go by the host name, which often leads to loopback.
    ...(device && { GLOO_SOCKET_IFNAME: device }),
    ...(role && {
      SKYLIFT_ROLE: role,
      SKYLIFT_ROLE_INDEX: nodeRank - layout.findIndex((node) => node.role === role),
      TF_CONFIG: tfConfig(place),
    }),
    ...Object.assign({}, ...frameworksOf(run.framework).map((plugin, at) => plugin.variables?.(placeFor(at)))),
  };
  return Object.fromEntries(Object.entries(variables).map(([name, value]) => [name, String(value)]));
}
