import type { PoolPolicy } from "../../state/managed-records.js";

export interface WorkerView {
  /** Of the pool's present version. */
  isCurrent: boolean;
  isReady: boolean;
  /** Undefined while it has jobs. */
  idleSince: number | undefined;
}

export interface Load {
  waiting: number;
  /** Since when at least the policy's threshold of jobs have waited. */
  backlogSince: number | undefined;
  /** There is no room for another worker. */
  isRefused: boolean;
  now: number;
}

/** Whether a pool wants another worker, which of its workers to drop, and when that may next change by itself. */
export function scale(
  { min, max, upMs, downMs }: PoolPolicy,
  workers: readonly WorkerView[],
  load: Load,
): { grow: boolean; drop: number[]; wakeAt?: number } {
  const { waiting, backlogSince, isRefused, now } = load;
  const current = workers.filter(({ isCurrent }) => isCurrent);
  const starting = current.filter(({ isReady }) => !isReady).length;
  // With no worker at all, nothing would ever shorten the queue.
  const growAt = waiting > 0 && workers.length === 0 ? now : (backlogSince ?? Infinity) + upMs;
  const grow = current.length < min || (current.length < max && growAt <= now && starting < waiting);

  const drop: number[] = [];
  let [kept, wakeAt] = [current.length, growAt > now ? growAt : Infinity];
  // Those that are not ready yet go first.
  for (const [at, { isCurrent, isReady, idleSince }] of [...workers.entries()].sort(
    ([, a], [, b]) => Number(a.isReady) - Number(b.isReady),
  )) {
    if (idleSince === undefined) continue;
    if (!isCurrent) {
      // An old worker serves until a new one can, unless it has the room that the new one needs.
      const isReplaced = current.length > starting || (!grow && starting === 0) || !isReady;
      if (isReplaced || (isRefused && starting === 0 && drop.length === 0)) drop.push(at);
    } else if (kept > max || (kept > min && isReady && waiting === 0 && idleSince + downMs <= now)) {
      drop.push(at);
      kept--;
    } else if (kept > min && isReady && waiting === 0) wakeAt = Math.min(wakeAt, idleSince + downMs);
  }
  return { grow, drop, wakeAt: wakeAt < Infinity ? wakeAt : undefined };
}
