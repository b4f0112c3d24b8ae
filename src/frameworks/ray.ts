import { addressOf, type Framework } from "./framework.js";
import start from "./ray-start.sh";
import stop from "./ray-stop.sh";

/** A Ray cluster of the job's own, with its head on rank 0. */
export const ray: Framework = {
  ranks: "node",
  start,
  stop,
  variables: (place) => ({
    RAY_ADDRESS: addressOf(place),
    RAY_USAGE_STATS_ENABLED: 0,
    // A node would wait 30 s to drain into a head that has gone.
    RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S: 0,
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER: 1,
  }),
};
