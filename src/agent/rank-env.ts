import { networkInterfaces } from "node:os";
import { frameworks, ranksPerNode } from "../frameworks/index.js";
import type { Assignment, Capacity } from "../protocol/agent.js";

type Run = NonNullable<Assignment["run"]>;

export function localRanks(run: Run | undefined, allotment: Capacity): number[] {
  const count = run ? ranksPerNode(run.framework, allotment.gpus.length) : 0;
  return Array.from({ length: count }, (_, local) => (run?.nodeRank ?? 0) * count + local);
}

export function visibleGpus({ gpus }: Capacity): Record<string, string> {
  // The ids are nvidia-smi's, which counts in bus order; CUDA by default does not.
  return { CUDA_VISIBLE_DEVICES: gpus.map(({ id }) => id).join(","), CUDA_DEVICE_ORDER: "PCI_BUS_ID" };
}

/** What only the node can tell a rank: its GPUs, its place among the ranks, and how to reach the others. */
export function rankEnv(run: Run, allotment: Capacity, rank: number, port: number): Record<string, string> {
  const perNode = ranksPerNode(run.framework, allotment.gpus.length);
  const [host = "", ip] = [run.ips[0], run.ips[run.nodeRank]];
  const worldSize = perNode * run.ips.length;
  const place = {
    rank,
    worldSize,
    localRank: rank % perNode,
    ranksPerNode: perNode,
    nodeRank: run.nodeRank,
    host,
    port,
  };
  const device = Object.entries(networkInterfaces()).find(([, addresses]) =>
    addresses?.some(({ address }) => address === ip),
  )?.[0];
  const variables = {
    ...visibleGpus(allotment),
    SKYLIFT_RANK: rank,
    SKYLIFT_NUM_RANKS: worldSize,
    SKYLIFT_RENDEZVOUS_PORT: port,
    // torchrun's default for --master-port.
    PET_MASTER_PORT: port,
    // Gloo would go by the host name, which often leads to loopback.
    ...(device && { GLOO_SOCKET_IFNAME: device }),
    ...(run.framework && frameworks[run.framework]({ ...place, hasGpus: allotment.gpus.length > 0 })),
  };
  return Object.fromEntries(Object.entries(variables).map(([name, value]) => [name, String(value)]));
}
