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

export function isFinal(status: JobStatus): boolean {
  return !(activeJobStatuses as readonly JobStatus[]).includes(status);
}
