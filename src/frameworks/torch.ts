import type { Framework } from "./framework.js";

/** What torchrun would set, so that `init_process_group()` needs no arguments. */
export const torch: Framework = {
  ranks: "gpu",
  variables: ({ rank, worldSize, localRank, ranksPerNode, nodeRank, host, port }) => ({
    ...(rank < worldSize && {
      MASTER_ADDR: host,
      MASTER_PORT: port,
      RANK: rank,
      WORLD_SIZE: worldSize,
      LOCAL_RANK: localRank,
      LOCAL_WORLD_SIZE: ranksPerNode,
      GROUP_RANK: nodeRank,
      NODE_RANK: nodeRank,
    }),
    ...(ranksPerNode > 1 && { OMP_NUM_THREADS: 1 }),
  }),
};
