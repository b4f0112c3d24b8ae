import type { ClusterRecord } from "../../state/records.js";

export type ClusterStep =
  | { action: "provision" | "cancel_jobs" | "shut_down" | "autostop" }
  /** Until something changes, or at the latest `untilMs`. */
  | { action: "wait"; untilMs?: number };

/** What brings a cluster nearer its goal. */
export function nextStep(
  { goal, status, autostop, idleSince }: Pick<ClusterRecord, "goal" | "status" | "autostop" | "idleSince">,
  activeJobs: number,
  now: number,
): ClusterStep {
  if (goal !== "up") {
    if (activeJobs > 0) return { action: "cancel_jobs" };
    return goal === "stopped" && status === "STOPPED" ? { action: "wait" } : { action: "shut_down" };
  }
  if (status !== "UP") return { action: "provision" };
  if (!autostop || (activeJobs > 0 && autostop.wait_for !== "none")) return { action: "wait" };
  const untilMs = idleSince + autostop.idle_minutes * 60_000;
  return now >= untilMs ? { action: "autostop" } : { action: "wait", untilMs };
}
