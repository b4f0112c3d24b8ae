import { type Command, Option } from "commander";
import { type ManagedJob, SkyliftError } from "../../../sdk/index.js";
import { client, folderToBe, subcommand, unlisted, usageError, wholeNumber } from "../../flags.js";
import { followManaged, managedHint } from "../../follow-managed.js";
import { type TaskFlags, taskInput, taskOptions, withTaskFlags } from "../../task-flags.js";
import { say, sayMessage } from "../../terminal.js";

export interface StayFlags {
  detachRun?: boolean;
  async?: boolean;
  outputsDir?: string;
}

interface Flags extends TaskFlags, StayFlags {
  pool?: string;
  numJobs?: number;
  webhook?: string;
  cluster?: string;
}

export function withStayFlags(command: Command): Command {
  return command
    .option("-d, --detach-run", "return once it is recorded, and leave it running")
    .addOption(unlisted("--async"))
    .addOption(unlisted("-y, --yes"))
    .addOption(
      new Option("--outputs-dir <FOLDER>", "when it ends, bring $SKYLIFT_OUT back to this folder")
        .argParser(folderToBe)
        .conflicts(["detachRun", "async"]),
    );
}

/** Stays with a job for as long as the flags ask, and sets the exit code. */
export async function stay(
  job: ManagedJob,
  { detachRun, async, outputsDir }: StayFlags,
  attempt?: "new",
): Promise<void> {
  if (detachRun || async) return say(managedHint(job.id));
  process.exitCode = await followManaged(job, { attempt });
  if (outputsDir === undefined) return;
  try {
    say(`Outputs are in ${(await job.download(outputsDir)).join(", ")}`);
  } catch (error) {
    if (!(error instanceof SkyliftError && error.code === "not_found")) throw error;
    say(error.message, "yellow");
  }
}

export function addLaunch(group: Command): void {
  const command = subcommand(
    group,
    "launch",
    "Submit a task or a pipeline as a managed job",
    "jobs launch task.yaml -d --infra ssh/lab --priority 10",
  )
    .argument("[TASK...]", "a task file, a pipeline's file, or a shell command")
    .option("-p, --pool <NAME>", "run it on a worker of this job pool")
    .option("--num-jobs <COUNT>", "submit this many, told apart by $SKYLIFT_JOB_RANK", wholeNumber)
    .option("--webhook <URL>", "POST to this when it ends")
    .addOption(unlisted("-c, --cluster <NAME>"))
    .addOption(unlisted("--job-recovery <STRATEGY>"));
  withTaskFlags(withStayFlags(command), { priority: true }).action(async (words: string[], flags: Flags) => {
    const { pool, webhook, numJobs = 1 } = flags;
    if (numJobs < 1) usageError(command, "--num-jobs must be at least 1");
    if (numJobs > 1 && flags.outputsDir !== undefined)
      usageError(command, "--outputs-dir is for one job; use `skylift jobs download` for each");
    const options = taskOptions(command);
    // SkyPilot takes -c here as another spelling of --name.
    if (options.overrides) options.overrides.name ??= flags.cluster;
    const submitted = await client(flags).jobs.launchMany(taskInput(words, command), numJobs, {
      ...options,
      pool,
      webhook,
      onMessage: sayMessage,
    });
    const [first, last] = [submitted[0] as ManagedJob, submitted.at(-1) as ManagedJob];
    if (numJobs > 1) return say(`Managed jobs ${first.id} to ${last.id} submitted.\n  See them:  skylift jobs queue`);
    say(`Managed job ${first.id} submitted.`);
    await stay(first, flags);
  });
}
