import { fstatSync } from "node:fs";
import {
  type EventOptions,
  type Job,
  type JobInfo,
  type JobStatus,
  type ManagedStatus,
  SkyliftError,
} from "../sdk/index.js";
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

export function exitCodeOf(status: JobStatus | ManagedStatus): number {
  if (!isFinal(status)) return exitCodes.unfinished;
  return status === "SUCCEEDED" ? exitCodes.succeeded : status === "CANCELLED" ? exitCodes.cancelled : exitCodes.failed;
}

/** Sets the exit code that `show` gives, or the one for a job that does not exist. */
export async function orNotFound(show: () => Promise<number>): Promise<void> {
  try {
    const code = await show();
    process.exitCode ||= code;
  } catch (error) {
    if (!(error instanceof SkyliftError && error.code === "no_job")) throw error;
    say(`error: ${error.message}`, "red");
    process.exitCode = exitCodes.notFound;
  }
}

/** Like `say`, but never in the middle of a line of the job's output. */
export function outputTeller(output: JobOutput): typeof say {
  return (text, colour) => {
    output.finish();
    say(output.isMidLine && fstatSync(1).ino === fstatSync(2).ino ? `\n${text}` : text, colour);
  };
}

export function quoteLastLines(lines: string[] = []): string {
  const quoted = lines.map((line) => `\n  | ${line.replace(/\p{Cc}\[[\d;?]*[a-zA-Z]/gu, "")}`).join("");
  return quoted && `\nIts last lines:${quoted}`;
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
  const tell = outputTeller(output);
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
  return `Job ${id} ${status}${took}${reason ? `: ${reason}` : ""}.${quoteLastLines(lastLines)}`;
}
