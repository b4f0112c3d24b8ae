import type { Command } from "commander";
import { Option } from "commander";
import type { Job, JobInfo } from "../sdk/index.js";
import { isFinal } from "../sdk/internal.js";
import { folderToBe } from "./flags.js";
import { exitCodeOf, follow, reattachHint } from "./follow.js";
import { say } from "./terminal.js";

export interface AttachFlags {
  detachRun?: boolean;
  async?: boolean;
  outputsDir?: string;
}

export function withAttachFlags(command: Command): Command {
  return command
    .option("-d, --detach-run", "return once the files are copied, and leave the job running")
    .option("--async", "return as soon as the job is recorded")
    .addOption(
      new Option("--outputs-dir <FOLDER>", "when the job ends, bring $SKYLIFT_OUT back to this folder")
        .argParser(folderToBe)
        .conflicts(["detachRun", "async"]),
    );
}

/** Stays with a new job for as long as the flags ask, and sets the exit code. Gives the job if it has ended. */
export async function attach(job: Job, { detachRun, async, outputsDir }: AttachFlags): Promise<JobInfo | undefined> {
  const detached = detachRun || async;
  if (job.id > 0) say(`Job ${job.id} submitted to ${job.cluster}.`);
  const info = async ? undefined : await follow(job, detached ? { until: "queued", stages: [] } : {});
  // A detached command answers for getting the job to its nodes, not for how the job then does.
  if (!info || !isFinal(info.status) || (detached && info.started_at !== null)) {
    say(reattachHint(job));
    return undefined;
  }
  process.exitCode = exitCodeOf(info.status);
  if (info.has_outputs && outputsDir !== undefined) say(`Outputs are in ${await job.download(outputsDir)}`);
  else if (info.has_outputs) say(`Get its outputs with \`skylift download ${job.cluster} ${job.id}\`.`);
  else if (outputsDir !== undefined && info.status === "SUCCEEDED") {
    say("The job left nothing in $SKYLIFT_OUT.", "yellow");
  }
  return info;
}
