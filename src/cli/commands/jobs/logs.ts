import { resolve } from "node:path";
import type { Command } from "commander";
import { type ManagedJob, SkyliftError } from "../../../sdk/index.js";
import { chooseTasks } from "../../../sdk/internal.js";
import {
  type CommonFlags,
  client,
  subcommand,
  unlisted,
  usageError,
  wantsJson,
  wholeNumber,
  withJson,
} from "../../flags.js";
import { exitCodeOf, orNotFound } from "../../follow.js";
import { followManaged, taskName } from "../../follow-managed.js";
import { print, printJson, printTable } from "../../terminal.js";
import { saveLogs } from "../logs.js";

interface Flags extends CommonFlags {
  name?: string;
  attempt?: number;
  follow?: boolean;
  tail?: number;
  raw?: boolean;
  rank?: number;
  node?: number;
  timeline?: boolean;
  controller?: boolean;
  syncDown?: boolean;
}

export function addLogs(group: Command): void {
  const command = subcommand(
    group,
    "logs",
    "Show the output of a managed job's attempts, and follow it",
    "jobs logs 3 train --attempt 2",
  )
    .argument("[ID]", "the newest by default")
    .argument("[TASK]", "a pipeline's task, by name or by its place from 0")
    .option("-n, --name <NAME>", "the newest job of this name, instead of an ID")
    .option("--attempt <NUMBER>", "only this attempt, from 1", wholeNumber)
    .option("--follow", "follow the job to its end (the default)")
    .option("--no-follow", "show what there is now")
    .option("--tail <LINES>", "start each attempt's output this many lines from its end", wholeNumber)
    .option("--rank <RANK>", "only this rank", wholeNumber)
    .option("--node <NODE>", "only this node", wholeNumber)
    .option("--raw", "one rank's whole run output, byte for byte")
    .option("--timeline", "when each attempt began, and why it ended; takes --json")
    .option("-s, --sync-down", "save the logs under ./skylift_logs")
    .addOption(unlisted("--controller"))
    .addOption(unlisted("-r, --refresh"));
  withJson(command).action((first: string | undefined, second: string | undefined, flags: Flags) => {
    const [id, task] = flags.name === undefined ? [first, second] : [undefined, first];
    if (id !== undefined && !/^\d{1,15}$/.test(id))
      usageError(command, `a job's ID is a number; for a name, write -n ${id}`);
    return orNotFound(async () =>
      show(await client(flags).jobs.get(id === undefined ? flags.name : Number(id)), task, flags),
    );
  });
}

async function show(job: ManagedJob, task: string | undefined, flags: Flags): Promise<number> {
  const { raw, rank, node, attempt, tail } = flags;
  const info = await job.info();
  const tasks = chooseTasks(info, task);
  if (flags.timeline || flags.controller || wantsJson(flags)) {
    const rows = tasks.flatMap((own) => [
      ...own.attempts.map(({ number, cluster, submitted_at, ended_at, end, reason }) => [
        taskName(own),
        number,
        cluster,
        submitted_at,
        ended_at ?? "-",
        end ?? "-",
        reason ?? "",
      ]),
      [taskName(own), "-", "-", own.submitted_at, own.ended_at ?? "-", own.status, own.reason ?? ""],
    ]);
    if (wantsJson(flags)) printJson({ ...info, tasks });
    else printTable(["TASK", "ATTEMPT", "CLUSTER", "FROM", "TO", "END", "WHY"], rows);
    return exitCodeOf(info.status);
  }
  if (flags.syncDown) {
    const folder = resolve("skylift_logs", `job-${job.id}`);
    for (const { task_id, attempts } of tasks) {
      for (const { number } of attempts.filter((other) => other.number === (attempt ?? other.number))) {
        await saveLogs(
          await job.attempt({ task: task_id, attempt: number }),
          `${folder}/task-${task_id}/attempt-${number}`,
        );
      }
    }
    print(`${folder}\n`);
    return 0;
  }
  if (raw && tasks.length > 1)
    throw new SkyliftError("invalid", `--raw gives one rank's output, and job ${job.id} has several tasks. Name one.`);
  const ranks =
    raw && rank === undefined && tasks[0]?.attempts.length ? await (await job.attempt({ task })).info() : undefined;
  if (ranks && ranks.num_ranks > (node === undefined ? 1 : ranks.num_nodes)) {
    throw new SkyliftError(
      "invalid",
      `--raw gives one rank's output, and job ${job.id} has ${ranks.num_ranks}. Add --rank N.`,
    );
  }
  const until = flags.follow === false ? "now" : "ended";
  return followManaged(job, { task, attempt, raw, rank, node, tail, until, stages: raw ? ["run"] : undefined });
}
