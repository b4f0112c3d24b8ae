export const clusterStatuses = ["INIT", "UP", "STOPPED", "AUTOSTOPPING"] as const;
export type ClusterStatus = (typeof clusterStatuses)[number];

export const activeJobStatuses = ["INIT", "PENDING", "SETTING_UP", "RUNNING"] as const;
export const jobStatuses = [
  ...activeJobStatuses,
  "SUCCEEDED",
  "FAILED",
  "FAILED_SETUP",
  "FAILED_DRIVER",
  "CANCELLED",
] as const;
export type JobStatus = (typeof jobStatuses)[number];

export function isFinal(status: JobStatus | ManagedStatus): boolean {
  return status === "SUCCEEDED" || status === "CANCELLED" || status.startsWith("FAILED");
}

export const activeManagedStatuses = [
  "CANCELLING",
  "RECOVERING",
  "RUNNING",
  "STARTING",
  "WINDING_DOWN",
  "PENDING",
] as const;
export const managedStatuses = [
  ...activeManagedStatuses,
  "SUCCEEDED",
  "CANCELLED",
  "FAILED",
  "FAILED_SETUP",
  "FAILED_PRECHECKS",
  "FAILED_NO_RESOURCE",
] as const;
export type ManagedStatus = (typeof managedStatuses)[number];
