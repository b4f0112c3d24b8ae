import type { ManagedRecord, PoolRecord, SweepRecord } from "./managed-records.js";
import type { ClusterRecord, JobRecord, NodeRecord, StoreRecord } from "./records.js";

/** A record as its table has it: objects and lists are JSON text. */
export type Row<T> = { [Key in keyof T]: NonNullable<T[Key]> extends object ? string | Extract<T[Key], null> : T[Key] };

export interface Tables {
  clusters: Row<ClusterRecord>;
  nodes: Row<NodeRecord>;
  jobs: Row<JobRecord>;
  stores: StoreRecord;
  managedJobs: Row<ManagedRecord>;
  pools: Row<PoolRecord>;
  sweeps: Row<SweepRecord>;
}

const jsonColumns = new Set([
  ...["resources", "autostop", "mounts", "offer", "claim", "capacity", "machine"],
  ...["spec", "allotments", "notices", "outcome", "preemption"],
  ...["plan", "tasks", "trial", "recipe", "policy", "failure", "search", "metric", "verdict"],
]);

function convert(from: object, change: (value: never) => unknown): never {
  const to: Record<string, unknown> = { ...from };
  for (const key in to) if (jsonColumns.has(key) && to[key] !== null) to[key] = change(to[key] as never);
  return to as never;
}

export const toRow = <T extends object>(record: T): Row<T> => convert(record, JSON.stringify);
export const fromRow = <T>(row: Row<T>): T => convert(row, JSON.parse);
