// Managed jobs as the API shows them.
import { createHash } from "node:crypto";
import type { AttemptInfo, ManagedJobInfo, ManagedTaskInfo } from "../../protocol/managed.js";
import type { ManagedRecord } from "../../state/managed-records.js";
import type { ManagedSummary } from "../../state/managed-store.js";
import { timeOf } from "../views.js";
import type { ManagedJob } from "./job.js";
import { overallStatus, recoveriesOf, runtimeMs } from "./outcome.js";

const timeOrNull = (ms: number | null | undefined): string | null => (typeof ms === "number" ? timeOf(ms) : null);

export interface Viewpoint {
  now: number;
  poolNames: Map<number, string>;
}

/** `live` is the job, unless it has ended. */
export function describeTasks(
  record: ManagedSummary,
  live: ManagedJob | undefined,
  { now, poolNames }: Viewpoint,
): ManagedTaskInfo[] {
  const submitted_at = timeOf(record.submittedAt);
  return record.tasks.map((state, index) => {
    const { name, attempts, verdict, endedAt } = state;
    const run = live?.runs[index];
    const last = attempts.at(-1);
    const runningSince = (last?.end === undefined && run?.job?.startedAt) || undefined;
    const setback = last?.end === undefined || run?.job ? undefined : last.reason;
    return {
      id: record.id,
      name: record.name,
      task: name ?? (record.tasks.length === 1 ? record.name : null),
      task_id: index,
      status: run?.status ?? verdict?.status ?? "PENDING",
      recoveries: recoveriesOf(state),
      cluster: last?.cluster ?? null,
      exit_code: (verdict && last?.exitCode) ?? null,
      reason: verdict ? verdict.reason : ((run && live?.obstacle(run)) ?? setback ?? null),
      priority: record.priority,
      pool: poolNames.get(record.poolId ?? 0) ?? null,
      owner: record.owner,
      submitted_at,
      started_at: timeOrNull(attempts.find(({ startedAt }) => startedAt)?.startedAt ?? runningSince),
      ended_at: timeOrNull(endedAt),
      runtime_seconds: (runtimeMs(attempts) + Math.max(0, now - (runningSince ?? now))) / 1000,
    };
  });
}

export function describeManaged(
  record: ManagedRecord,
  live: ManagedJob | undefined,
  viewpoint: Viewpoint,
): ManagedJobInfo {
  const tasks = describeTasks(record, live, viewpoint).map((task, index) => {
    const attempts = (record.tasks[index]?.attempts ?? []).map(
      (attempt, at): AttemptInfo => ({
        number: at + 1,
        cluster: attempt.cluster,
        cluster_id: attempt.clusterId,
        job: attempt.job,
        submitted_at: timeOf(attempt.submittedAt),
        started_at: timeOrNull(attempt.end ? attempt.startedAt : live?.runs[index]?.job?.startedAt),
        ended_at: timeOrNull(attempt.endedAt),
        end: attempt.end ?? null,
        exit_code: attempt.exitCode ?? null,
        reason: attempt.reason ?? null,
      }),
    );
    const plan = record.plan.tasks[index];
    return { ...task, depends_on: plan?.parents ?? [], attempts, checkpoint: plan?.spec.checkpoint?.store ?? null };
  });
  const status = live?.status ?? overallStatus(record.tasks);
  const story = JSON.stringify([status, tasks.map((task) => [task.status, task.reason, task.attempts])]);
  return {
    id: record.id,
    name: record.name,
    status,
    tasks,
    submitted_at: timeOf(record.submittedAt),
    ended_at: timeOrNull(record.endedAt),
    revision: createHash("sha256").update(story).digest("hex").slice(0, 16),
  };
}
