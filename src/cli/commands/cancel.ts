import type { Command } from "commander";
import { type CommonFlags, client, confirm, subcommand, unlisted, wholeNumbers } from "../flags.js";
import { isInteractive, say } from "../terminal.js";

export function cancel(program: Command): void {
  subcommand(program, "cancel", "End jobs, with every process that they started", "cancel train 3 4")
    .argument("<CLUSTER>")
    .argument("[JOB...]", "the newest unfinished job by default", wholeNumbers)
    .option("-a, --all", "every unfinished job")
    .option("-y, --yes", "do not ask")
    .addOption(unlisted("-u, --all-users"))
    .addOption(unlisted("--async"))
    .action(async (cluster: string, ids: number[] = [], flags: CommonFlags & { all?: boolean; allUsers?: boolean }) => {
      const which = flags.all || flags.allUsers ? "all" : ids.length > 0 ? ids : "latest";
      const what = Array.isArray(which)
        ? `job ${which.join(", ")}`
        : which === "all"
          ? "every job"
          : "the newest unfinished job";
      if (isInteractive()) await confirm(`Cancel ${what} on ${cluster}?`, flags);
      const jobs = await client(flags).cancel(cluster, which);
      if (jobs.length === 0) say(`No job on ${cluster} is waiting or running.`);
      for (const { id, status } of jobs) {
        say(status === "CANCELLED" ? `Job ${id} CANCELLED.` : `Job ${id} had ended already: ${status}.`);
      }
    });
}
