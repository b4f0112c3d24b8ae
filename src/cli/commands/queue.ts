import type { Command } from "commander";
import type { JobInfo } from "../../sdk/index.js";
import { formatDuration, isFinal } from "../../sdk/internal.js";
import { expandNames } from "../cluster-names.js";
import { type CommonFlags, client, subcommand, unlisted, wantsJson, withJson } from "../flags.js";
import { ago, formatNodes, printJson, printTable, say } from "../terminal.js";

export function queue(program: Command): void {
  const command = subcommand(program, "queue", "List a cluster's jobs, newest first", "queue train --skip-finished")
    .argument("[CLUSTER...]", "names or patterns; all by default")
    .option("-s, --skip-finished", "only jobs that are waiting or running")
    .addOption(unlisted("-u, --all-users"));
  withJson(command).action(async (patterns: string[], flags: CommonFlags & { skipFinished?: boolean }) => {
    const sky = client(flags);
    const names = await expandNames(sky, patterns.length > 0 ? patterns : ["*"]);
    const all = (await Promise.all(names.map((name) => sky.queue(name)))).flat();
    const jobs = all.filter(({ status }) => !flags.skipFinished || !isFinal(status));
    if (wantsJson(flags)) printJson(jobs);
    else if (jobs.length === 0) say(all.length > 0 ? "Every job has finished." : "There are no jobs.");
    else printTable(["CLUSTER", "ID", "NAME", "STATUS", "EXIT", "RESOURCES", "SUBMITTED", "DURATION"], jobs.map(row));
  });
}

function row(job: JobInfo): (string | number)[] {
  const resources = formatNodes(job.num_nodes, job);
  const end = job.ended_at === null ? Date.now() : Date.parse(job.ended_at);
  const duration = job.started_at === null ? "-" : formatDuration(Math.max(0, end - Date.parse(job.started_at)));
  return [
    job.cluster,
    job.id,
    job.name ?? "-",
    job.status,
    job.exit_code ?? "-",
    resources,
    ago(job.submitted_at),
    duration,
  ];
}
