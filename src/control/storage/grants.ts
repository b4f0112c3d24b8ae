import type { ClusterRecord, JobSpec } from "../../state/records.js";
import { bucketUrl, builtInPath } from "../../storage/url.js";

export interface Grant {
  url: string;
  writable: boolean;
}

/** The stores that a cluster and its unfinished jobs use. */
export function grantsOf(
  { mounts }: Pick<ClusterRecord, "mounts">,
  jobs: { spec: Pick<JobSpec, "buckets" | "checkpoint"> }[],
): Grant[] {
  const mounted = [...(mounts ?? []), ...jobs.flatMap(({ spec }) => spec.buckets ?? [])];
  return [
    ...mounted.map(({ url, mode, readOnly }) => ({ url, writable: mode !== "COPY" && !readOnly })),
    ...jobs.flatMap(({ spec: { checkpoint } }) => (checkpoint ? { url: checkpoint.store, writable: true } : [])),
    ...jobs.flatMap(({ spec: { checkpoint } }) => (checkpoint?.from ? { url: checkpoint.from, writable: false } : [])),
  ];
}

/** Whether a node may read, or change, a path of the built-in store. */
export function permits(grants: readonly Grant[], path: string, changes: boolean): boolean {
  return grants.some(({ url, writable }) => {
    const granted = builtInPath(url);
    return granted !== undefined && `${path}/`.startsWith(`${granted}/`) && (writable || !changes);
  });
}

export function usesBucket(grants: readonly Grant[], url: string): boolean {
  return grants.some((grant) => bucketUrl(grant.url) === url);
}
