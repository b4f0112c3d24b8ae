import type { Command } from "commander";
import { type CommonFlags, client, subcommand, wholeNumber } from "../flags.js";
import { say } from "../terminal.js";

export function download(program: Command): void {
  subcommand(
    program,
    "download",
    "Copy what a job left in $SKYLIFT_OUT, even after its cluster is down",
    "download train 3 --outputs-dir results",
  )
    .argument("<CLUSTER>")
    .argument("[JOB]", "the newest by default", wholeNumber)
    .option("--outputs-dir <FOLDER>", "where to put it", "out")
    .action(async (cluster: string, id: number | undefined, flags: CommonFlags & { outputsDir: string }) => {
      const job = await client(flags).job(cluster, id);
      say(`Outputs of job ${job.id} are in ${await job.download(flags.outputsDir)}`);
    });
}
