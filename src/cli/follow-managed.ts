import type { ManagedEventOptions, ManagedJob, ManagedJobInfo } from "../sdk/index.js";
import { chooseTasks, formatDuration, isFinal } from "../sdk/internal.js";
import { exitCodeOf, exitCodes, outputTeller, quoteLastLines } from "./follow.js";
import { JobOutput } from "./job-output.js";
import { isTerminal, print, progressReporter, say } from "./terminal.js";

type TaskInfo = ManagedJobInfo["tasks"][number];

export function managedHint(id: number): string {
  return `  Follow it:  skylift jobs logs ${id}\n  Cancel it:  skylift jobs cancel ${id}`;
}

export const taskName = ({ task, task_id }: TaskInfo): string => task ?? String(task_id);

const sentence = (reason: string | null): string => (reason ? `: ${reason.replace(/\.$/, "")}.` : ".");

function describeTask(task: TaskInfo, subject: string): string {
  const { status, reason, runtime_seconds, recoveries, attempts } = task;
  const took = isFinal(status) && attempts.length > 0 ? ` after ${formatDuration(runtime_seconds * 1000)}` : "";
  const recovered =
    isFinal(status) && recoveries > 0 ? ` and ${recoveries} ${recoveries === 1 ? "recovery" : "recoveries"}` : "";
  return `${subject} ${isFinal(status) ? "" : "is "}${status}${took}${recovered}${sentence(reason)}`;
}

/** Shows a managed job's events, and gives the exit code for how it, or the chosen task, then stands. Ctrl-C leaves it running. */
export async function followManaged(
  job: ManagedJob,
  { raw = false, ...options }: ManagedEventOptions & { raw?: boolean },
): Promise<number> {
  const output = new JobOutput(print, !raw, isTerminal(1));
  const tell = outputTeller(output);
  const showProgress = progressReporter();
  const detach = (): void => {
    tell(`\nDetached. Managed job ${job.id} goes on.\n${managedHint(job.id)}`);
    process.exit(exitCodes.interrupted);
  };
  process.on("SIGINT", detach);
  let info = await job.info();
  const chosen = chooseTasks(info, options.task).map(({ task_id }) => task_id);
  const isSeveral = chosen.length > 1;
  const label = (task: number): string => (isSeveral ? `${taskName(info.tasks[task] as TaskInfo)}: ` : "");
  const obstacles = new Map<number, string | null>();
  try {
    for await (const event of job.events(options)) {
      if (event.type === "job") {
        info = event.job;
        for (const { task_id, reason, status, attempts } of info.tasks.filter((task) =>
          chosen.includes(task.task_id),
        )) {
          const isNew = reason !== null && reason !== obstacles.get(task_id) && reason !== attempts.at(-1)?.reason;
          if (isNew && !isFinal(status) && attempts.at(-1)?.end !== null && /PENDING|RECOVERING/.test(status)) {
            tell(`${label(task_id)}Waiting${sentence(reason)}`, "yellow");
          }
          obstacles.set(task_id, reason);
        }
      } else if (event.type === "attempt")
        tell(`${label(event.task)}Attempt ${event.attempt.number} on cluster ${event.attempt.cluster}.`, "dim");
      else if (event.type === "output")
        output.add(event, isSeveral ? taskName(info.tasks[event.task] as TaskInfo) : undefined);
      else if (event.type === "notice") tell(label(event.task) + event.text, "yellow");
      else if (event.type === "progress") showProgress("Copying files", event.doneBytes, event.totalBytes);
      else if (event.job.status.startsWith("FAILED")) {
        tell(
          `${label(event.task)}Attempt ${event.attempt} ended${sentence(event.job.reason)}${quoteLastLines(event.lastLines)}`,
          "yellow",
        );
      }
    }
  } finally {
    output.finish();
    process.off("SIGINT", detach);
  }
  const tasks = info.tasks.filter(({ task_id }) => chosen.includes(task_id));
  const { status } = isSeveral ? info : (tasks[0] ?? info);
  const colour = status === "SUCCEEDED" ? "green" : isFinal(status) ? "red" : undefined;
  for (const task of tasks) {
    if (info.tasks.length > 1) say(describeTask(task, `Task ${taskName(task)}`), isSeveral ? undefined : colour);
    else tell(describeTask(task, `Managed job ${job.id}`), colour);
  }
  if (isSeveral) say(`Managed job ${job.id} ${isFinal(status) ? "" : "is "}${status}.`, colour);
  return exitCodeOf(status);
}
