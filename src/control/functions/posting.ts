// The two ways in which a session gets a job of workers: a seat in its pool, or the queue of a user's cluster.
import { type ErrorCode, explain } from "../../base/errors.js";
import { Signal } from "../../base/signal.js";
import type { JobRecord } from "../../state/records.js";
import type { Cluster } from "../clusters/cluster.js";
import type { ManagedJob } from "../managed/job.js";

/** A job that is started again when it loses a node. */
export interface Posting {
  readonly changed: Signal;
  readonly current: { cluster: Cluster; job: JobRecord } | undefined;
  /** Set once there will be no further attempt. */
  readonly end: { code: ErrorCode; message: string } | undefined;
  /** Returns once it has ended, or is held up. */
  cancel(): Promise<void>;
}

const ended = (reason: string | null | undefined, code: ErrorCode = "conflict"): Posting["end"] => ({
  code,
  message: `The pool's workers have ended: ${reason ?? "their job was cancelled"}.`,
});

export function seatedPosting(managed: ManagedJob, cancel: () => Promise<void>): Posting {
  return {
    changed: managed.changed,
    cancel,
    get current() {
      const { job, cluster } = managed.runs[0] ?? {};
      return job && cluster && { job, cluster };
    },
    get end() {
      const { verdict } = managed.record.tasks[0] ?? {};
      const code =
        verdict?.status === "FAILED_NO_RESOURCE"
          ? "no_capacity"
          : verdict?.status === "CANCELLED"
            ? "conflict"
            : "invalid";
      return managed.record.endedAt === null ? undefined : ended(verdict?.reason, code);
    },
  };
}

export class QueuedPosting implements Posting {
  readonly changed = new Signal();
  current: Posting["current"];
  end: Posting["end"];
  private isCancelled = false;
  private submitting: Promise<void>;

  constructor(
    private readonly cluster: Cluster,
    private readonly submit: () => Promise<number>,
  ) {
    this.submitting = this.begin();
  }

  async cancel(): Promise<void> {
    this.isCancelled = true;
    await this.submitting;
    if (this.current) await this.cluster.queue.cancelAndWait([this.current.job.number]).catch(() => {});
  }

  private async begin(): Promise<void> {
    const { cluster } = this;
    try {
      const gang = cluster.queue.gangs.get(await this.submit());
      if (!gang) this.end = ended(undefined);
      this.current = gang && { cluster, job: gang.job };
      const stop = gang?.changed.listen(() => {
        const { endedAt, outcome } = gang.job;
        const isLost =
          outcome?.lostNodes && !this.isCancelled && !cluster.links.some((link) => link.isOverdue || link.isGone);
        if (endedAt !== null) stop?.();
        if (endedAt !== null && !isLost) this.end = ended(outcome?.reason, "invalid");
        this.changed.notify();
        if (endedAt !== null && isLost) this.submitting = this.begin();
      });
    } catch (error) {
      const { code, message } = explain(error, "the server's files");
      this.end = { code, message };
    }
    this.changed.notify();
  }
}
