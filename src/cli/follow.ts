import { fstatSync } from "node:fs";
import type { EventOptions, Job, JobInfo, JobStatus } from "../sdk/index.js";
import { formatDuration, isFinal } from "../sdk/internal.js";
import { JobOutput } from "./job-output.js";
import { isTerminal, print, progressReporter, say } from "./terminal.js";

/** SkyPilot's. A failed job gives 100, never its script's own code. */
export const exitCodes = {
  succeeded: 0,
  failed: 100,
  unfinished: 101,
  notFound: 102,
  cancelled: 103,
  interrupted: 130,
};

export function exitCodeOf(status: JobStatus): number {
  if (!isFinal(status)) return exitCodes.unfinished;
  return status === "SUCCEEDED" ? exitCodes.succeeded : status === "CANCELLED" ? exitCodes.cancelled : exitCodes.failed;
}

export function reattachHint({ cluster, id }: Job): string {
  if (id < 0) return `  See how it goes:  skylift status ${cluster}`;
  return `  Follow it:  skylift logs ${cluster} ${id}\n  Cancel it:  skylift cancel ${cluster} ${id}`;
}

interface FollowOptions extends EventOptions {
  raw?: boolean;
  /** Said if `tail` turns out to leave something out. */
  skipNote?: string;
}

const sayPendingAfterMs = 1000;

/** Shows a job's events, and gives the job as it last was. Ctrl-C leaves the job running. */
export async function follow(job: Job, { raw = false, skipNote, ...options }: FollowOptions): Promise<JobInfo> {
  const output = new JobOutput(print, !raw, isTerminal(1));
  const showProgress = progressReporter();
  const tell: typeof say = (text, colour) => {
    output.finish();
    say(output.isMidLine && fstatSync(1).ino === fstatSync(2).ino ? `\n${text}` : text, colour);
  };
  const detach = (): void => {
    tell(`\nDetached. ${job.id < 0 ? "The launch" : `Job ${job.id}`} goes on.\n${reattachHint(job)}`);
    process.exit(exitCodes.interrupted);
  };
  process.on("SIGINT", detach);
  const begun = new Set<string>();
  let last: JobInfo | undefined;
  let pendingTimer: NodeJS.Timeout | undefined;
  try {
    for await (const event of job.events(options)) {
      if (event.type === "output") {
        const stream = `${event.stage} ${event.rank}`;
        if (skipNote && event.offset > 0 && !begun.has(stream)) {
          tell(skipNote, "dim");
          skipNote = undefined;
        }
        begun.add(stream);
        output.add(event);
      } else if (event.type === "notice") tell(event.text, "yellow");
      else if (event.type === "progress") {
        showProgress(last?.status === "INIT" ? "Copying files" : "Fetching outputs", event.doneBytes, event.totalBytes);
      } else {
        last = event.job;
        clearTimeout(pendingTimer);
        if (last.status === "PENDING") {
          pendingTimer = setTimeout(
            tell,
            sayPendingAfterMs,
            `Job ${job.id} is waiting for its turn; see \`skylift queue ${job.cluster}\`.`,
          );
        }
        if (isFinal(last.status)) {
          tell(describeEnd(last, event.lastLines), last.status === "SUCCEEDED" ? "green" : "red");
        }
      }
    }
  } finally {
    clearTimeout(pendingTimer);
    output.finish();
    process.off("SIGINT", detach);
  }
  return last ?? job.info();
}

function describeEnd({ id, cluster, status, reason, started_at, ended_at }: JobInfo, lastLines: string[] = []): string {
  if (id < 0) {
    return status === "SUCCEEDED"
      ? `Cluster ${cluster} is ready. The task has nothing to run.`
      : `The launch ended ${status}${reason ? `: ${reason}` : ""}.`;
  }
  const took =
    started_at && ended_at
      ? ` after ${formatDuration(Math.max(0, Date.parse(ended_at) - Date.parse(started_at)))}`
      : "";
  const quoted = lastLines.map((line) => `\n  | ${line.replace(/\p{Cc}\[[\d;?]*[a-zA-Z]/gu, "")}`).join("");
  return `Job ${id} ${status}${took}${reason ? `: ${reason}` : ""}.${quoted && `\nIts last lines:${quoted}`}`;
}
