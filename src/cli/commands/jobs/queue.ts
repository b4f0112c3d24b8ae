import { type Command, InvalidArgumentError } from "commander";
import type { ManagedTaskInfo } from "../../../sdk/index.js";
import { formatDuration } from "../../../sdk/internal.js";
import {
  type CommonFlags,
  client,
  collect,
  subcommand,
  unlisted,
  wantsJson,
  wholeNumber,
  withJson,
} from "../../flags.js";
import { ago, printJson, printTable, say } from "../../terminal.js";

interface Flags extends CommonFlags {
  skipFinished?: boolean;
  status?: string[] | true;
  limit?: number;
  all?: boolean;
  since?: number;
}

const tableJobs = 50;
const maxReasonChars = 100;

function startOf(text: string): number {
  const [, amount, unit = ""] = /^(\d+(?:\.\d+)?)([smhdw])$/i.exec(text) ?? [];
  const seconds = { s: 1, m: 60, h: 3600, d: 86_400, w: 604_800 }[unit.toLowerCase()];
  if (seconds === undefined) throw new InvalidArgumentError("It must be a length of time such as 30m, 6h or 2d.");
  return Date.now() - Number(amount) * seconds * 1000;
}

export function addQueue(group: Command): void {
  const command = subcommand(
    group,
    "queue",
    "List managed jobs, newest first, with a row for each task",
    "jobs queue --skip-finished",
  )
    .option("--skip-finished", "only jobs that have not ended")
    .option(
      "-s, --status [STATUS]",
      "only tasks with this status; may be repeated. Alone, it means --skip-finished",
      collect,
    )
    .option("--since <TIME>", "only jobs submitted in this last length of time, such as 6h", startOf)
    .option(
      "-l, --limit <COUNT>",
      `at most this many jobs (default: ${tableJobs} in a table, all in JSON)`,
      wholeNumber,
    )
    .option("-a, --all", "every job");
  for (const flags of ["-r, --refresh", "-v, --verbose", "-u, --all-users"]) command.addOption(unlisted(flags));
  withJson(command).action(async (flags: Flags) => {
    const limit = flags.all ? undefined : (flags.limit ?? (wantsJson(flags) ? undefined : tableJobs)) || undefined;
    const statuses = Array.isArray(flags.status)
      ? flags.status.flatMap((text) => text.toUpperCase().split(","))
      : undefined;
    const unfinished = flags.skipFinished || flags.status === true;
    const listed = await client(flags).jobs.queue({
      unfinished,
      limit: statuses || limit === undefined ? undefined : limit + 1,
    });
    const matching = listed.filter(
      ({ status, submitted_at }) =>
        (statuses?.includes(status) ?? true) && !(flags.since && Date.parse(submitted_at) < flags.since),
    );
    const oldest = limit === undefined ? undefined : [...new Set(matching.map(({ id }) => id))][limit];
    const tasks = oldest === undefined ? matching : matching.filter(({ id }) => id > oldest);
    if (wantsJson(flags)) return printJson(tasks);
    if (tasks.length === 0)
      return say(
        listed.length > 0 || unfinished
          ? "No managed job matches."
          : "There are no managed jobs. Submit one with `skylift jobs launch`.",
      );
    printTable(
      ["ID", "NAME", "TASK", "STATUS", "RECOVERIES", "SUBMITTED", "RUNTIME", "CLUSTER", "DETAILS"],
      tasks.map(row),
    );
    if (oldest !== undefined) say(`These are the newest ${limit}; --all shows the rest.`, "dim");
  });
}

function row({
  id,
  name,
  task,
  task_id,
  status,
  recoveries,
  submitted_at,
  started_at,
  runtime_seconds,
  cluster,
  reason,
}: ManagedTaskInfo): (string | number)[] {
  const [details = ""] = reason?.split("\n") ?? [];
  return [
    id,
    name ?? "-",
    task === name && task_id === 0 ? "-" : (task ?? task_id),
    status,
    recoveries,
    ago(submitted_at),
    started_at === null ? "-" : formatDuration(runtime_seconds * 1000),
    cluster ?? "-",
    details.length > maxReasonChars ? `${details.slice(0, maxReasonChars - 3)}...` : details,
  ];
}
