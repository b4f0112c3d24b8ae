// What an attempt's end means for its task, as pure functions.
import { backoffMs } from "../../base/clock.js";
import { formatDuration } from "../../base/format.js";
import type { ManagedStatus } from "../../protocol/status.js";
import type { Attempt, ManagedPlan, TaskPlan, TaskState } from "../../state/managed-records.js";
import type { JobRecord } from "../../state/records.js";

const shortLifeMs = 10_000;
const toleratedShortLives = 3;
const maxPauseMs = 60_000;

/** Since the last `retry`. */
export const currentAttempts = ({ attempts, retried }: TaskState): Attempt[] => attempts.slice(retried?.attempts ?? 0);

export function runtimeMs(attempts: readonly Attempt[]): number {
  return attempts.reduce(
    (sum, { startedAt, endedAt }) => sum + (startedAt && endedAt ? Math.max(0, endedAt - startedAt) : 0),
    0,
  );
}

/** What is left of the tighter of the task's limit and the whole pipeline's. */
export function timeLeft(
  plan: ManagedPlan,
  states: readonly TaskState[],
  index: number,
): { ms: number; reason: string } | undefined {
  const limits = [
    { limit: plan.tasks[index]?.spec.runtimeMs, users: states.slice(index, index + 1), whose: "" },
    { limit: plan.runtimeMs, users: states, whose: "the pipeline's " },
  ];
  return limits
    .flatMap(({ limit, users, whose }) =>
      limit === undefined
        ? []
        : {
            ms: limit - runtimeMs(users.flatMap(currentAttempts)),
            reason: `it reached ${whose}limits.runtime (${formatDuration(limit)})`,
          },
    )
    .sort((a, b) => a.ms - b.ms)[0];
}

/** When the next attempt may begin. Attempts that keep ending at once are slowed, so that they do not spin. */
export function nextAttemptAt(state: TaskState): number {
  const attempts = currentAttempts(state);
  const short = attempts.length - 1 - attempts.findLastIndex((attempt) => runtimeMs([attempt]) >= shortLifeMs);
  return short > toleratedShortLives
    ? (attempts.at(-1)?.endedAt ?? 0) + backoffMs(short - toleratedShortLives, maxPauseMs)
    : 0;
}

export interface Circumstances {
  /** The task was told to stop, with this reason. */
  stop?: { reason: string | null };
  /** Its cluster was stopped or taken down under it. */
  wasEvicted: boolean;
  timeLimit?: string;
}

/** The task's state once the job of its last attempt has ended. With no verdict in it, another attempt follows. */
export function afterAttempt(
  plan: TaskPlan,
  state: TaskState,
  job: JobRecord,
  { stop, wasEvicted, timeLimit }: Circumstances,
): TaskState {
  const { lostNodes, timedOut, exitCode = null, ranks = [], unstored } = job.outcome ?? {};
  const isEvicted = job.status === "CANCELLED" && !stop && wasEvicted;
  const isLost = isEvicted || lostNodes !== undefined;
  const end = isLost
    ? job.preemption?.nodes.length === 0 && lostNodes?.length === 0
      ? "resized"
      : "lost"
    : job.status === "SUCCEEDED"
      ? "succeeded"
      : job.status === "CANCELLED"
        ? "cancelled"
        : "failed";
  const reason = isEvicted
    ? "its cluster was taken away"
    : (timedOut && timeLimit) || (job.outcome?.reason ?? stop?.reason ?? null);
  const last = state.attempts.at(-1) as Attempt;
  const attempts = [
    ...state.attempts.slice(0, -1),
    { ...last, end, reason, exitCode, startedAt: job.startedAt, endedAt: job.endedAt ?? 0 } as const,
  ];
  // Only where `run` began is every node known to have finished `setup`.
  const keptNodes = ranks.length > 0 && !isEvicted ? last.nodes.filter((_, rank) => !lostNodes?.includes(rank)) : [];
  const next = { ...state, attempts, keptNodes };
  const ending = (status: ManagedStatus, why = reason): TaskState => ({
    ...next,
    verdict: { status, reason: why, unstored },
  });

  if (end === "succeeded") return ending("SUCCEEDED", null);
  if (end === "cancelled" || (stop && isLost)) return ending("CANCELLED", stop?.reason ?? null);
  if (isLost) return next;
  if (job.status === "FAILED_DRIVER" && job.allotments === null) return ending("FAILED_PRECHECKS");
  if (!stop && !timedOut) {
    if (exitCode !== null && plan.restartCodes.includes(exitCode)) return next;
    if (state.restarts < plan.maxRestarts) return { ...next, restarts: state.restarts + 1 };
  }
  return ending(job.status === "FAILED_SETUP" ? "FAILED_SETUP" : "FAILED");
}

/** How a job whose tasks have all ended has done. Auxiliary tasks do not count. */
export function overallStatus(states: readonly TaskState[]): ManagedStatus {
  const statuses = states.flatMap(({ isAuxiliary, verdict }) => (isAuxiliary ? [] : (verdict?.status ?? [])));
  return (
    statuses.find((status) => status.startsWith("FAILED")) ??
    (statuses.includes("CANCELLED") ? "CANCELLED" : "SUCCEEDED")
  );
}

export type Turn = { go: boolean; stop?: undefined; stopAt?: number } | { stop: { reason: string | null } };

/** Whether a task may run, must wait, or is to be stopped, as far as the other tasks go. */
export function turnOf(plan: ManagedPlan, states: readonly TaskState[], index: number, now: number): Turn {
  const { parents = [], auxiliaryMs } = plan.tasks[index] ?? {};
  const blocker = parents.find((parent) => (states[parent]?.verdict?.status ?? "SUCCEEDED") !== "SUCCEEDED");
  if (blocker !== undefined)
    return { stop: { reason: `it depends on ${states[blocker]?.name ?? `task ${blocker}`}, which did not succeed` } };
  const go = parents.every((parent) => states[parent]?.endedAt !== undefined);
  const primaries = auxiliaryMs === undefined ? [] : states.filter(({ isAuxiliary }) => !isAuxiliary);
  if (primaries.length === 0 || primaries.some(({ endedAt }) => endedAt === undefined)) return { go };
  const stopAt =
    Math.max(...primaries.map(({ endedAt = 0 }) => endedAt)) +
    (overallStatus(states) === "SUCCEEDED" ? (auxiliaryMs ?? 0) : 0);
  return now >= stopAt ? { stop: { reason: "the primary tasks have ended" } } : { go, stopAt };
}

/** For `retry`: the tasks that did not succeed start again, with their history kept. A group's auxiliary ones always do. */
export function reopened(states: readonly TaskState[]): TaskState[] {
  return states.map((state) => {
    if (state.verdict?.status === "SUCCEEDED" && !state.isAuxiliary) return state;
    const { name, isAuxiliary, attempts, retried = { attempts: 0, times: 0 } } = state;
    const times = retried.times + Number(attempts.length > retried.attempts);
    return { name, isAuxiliary, attempts, retried: { attempts: attempts.length, times }, restarts: 0, keptNodes: [] };
  });
}

export function recoveriesOf(state: TaskState): number {
  const { attempts, retried, verdict } = state;
  const current = currentAttempts(state);
  // One that is under way counts.
  const pending = Number(current.at(-1)?.end !== undefined && !verdict);
  const resizes = attempts.filter(({ end }, at) => end === "resized" && (at < attempts.length - 1 || !verdict)).length;
  return attempts.length - resizes - (retried?.times ?? 0) - Number(current.length > 0) + pending;
}

export function isRecovering(state: TaskState): boolean {
  const current = currentAttempts(state);
  return current.length > 1 || current[0]?.end !== undefined;
}
