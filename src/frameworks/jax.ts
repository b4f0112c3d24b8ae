import { addressOf, type Framework } from "./framework.js";
import start from "./jax-start.sh";

export const jax: Framework = {
  ranks: "gpu",
  start,
  variables: ({ rank, worldSize, localRank, host, port, hasGpus }) => ({
    ...(rank < worldSize && {
      JAX_COORDINATOR_ADDRESS: addressOf({ host, port }),
      JAX_NUM_PROCESSES: worldSize,
      JAX_PROCESS_ID: rank,
      ...(hasGpus && { JAX_LOCAL_DEVICE_IDS: localRank }),
      // JAX reads its rank only from launchers that it knows. Posing as Open MPI lets
      // `jax.distributed.initialize()` work with no arguments.
      OMPI_MCA_orte_hnp_uri: `0.0;tcp://${addressOf({ host, port })}`,
      OMPI_COMM_WORLD_SIZE: worldSize,
      OMPI_COMM_WORLD_RANK: rank,
      OMPI_COMM_WORLD_LOCAL_RANK: localRank,
    }),
  }),
};
