import type { JobRecord } from "../../state/records.js";
import type { Cluster } from "../clusters/cluster.js";

/** Where a managed task's attempts run: on nodes of its own, or on a pool's workers. Its task is poked when it changes. */
export interface Venue {
  /** What it waits for, if that is out of the ordinary. */
  readonly obstacle: string | undefined;
  /** Why it will never have a cluster. */
  readonly failure:
    | { status: "FAILED_NO_RESOURCE" | "FAILED_SETUP" | "FAILED_PRECHECKS" | "CANCELLED"; reason: string }
    | undefined;
  /** Whether nodes are being started for it. */
  readonly isStarting: boolean;
  /** Takes the next step toward a cluster for an attempt, and gives the cluster once it is ready. */
  acquire(): Promise<Cluster | undefined>;
  /** Called while an attempt is under way. */
  tend?(cluster: Cluster, job: JobRecord): Promise<void>;
  /** The attempt on that cluster has ended. */
  vacate(cluster: Cluster | undefined, lostNodes: boolean): Promise<void>;
  /** Gives up all that it has. True once that is done, or is held up by something that may last. */
  release(keepsResults: boolean): Promise<boolean>;
}

/** Whether a cluster that has been given up is worth waiting for. */
export function isOnItsWayOut({ record, problem }: Cluster): boolean {
  return record.endedAt === null && record.held === null && problem === undefined;
}
