import { appendFileSync, mkdirSync, rmSync } from "node:fs";
import { join, resolve } from "node:path";
import type { Command } from "commander";
import { type Job, SkyliftError } from "../../sdk/index.js";
import { isFinal } from "../../sdk/internal.js";
import { type CommonFlags, client, subcommand, usageError, wholeNumber, wholeNumbers } from "../flags.js";
import { exitCodeOf, follow, orNotFound } from "../follow.js";
import { print, say } from "../terminal.js";

interface Flags extends CommonFlags {
  follow?: boolean;
  tail?: number;
  raw?: boolean;
  rank?: number;
  node?: number;
  status?: boolean;
  syncDown?: boolean;
  provision?: boolean;
}

// As in SkyPilot, so that attaching to a long job does not replay it all.
const followTail = 1000;

export function logs(program: Command): void {
  const command = subcommand(
    program,
    "logs",
    "Show a job's output, and follow it while it runs",
    "logs train 3 --raw --rank 0 > rank0.log",
  )
    .argument("<CLUSTER>")
    .argument("[JOB...]", "the newest by default; several only with --status or --sync-down", wholeNumbers)
    .option("--follow", "follow the job to its end (the default)")
    .option("--no-follow", "show what there is now")
    .option(
      "--tail <LINES>",
      `start this many lines from the end; 0 for all (default: ${followTail} when following a running job)`,
      wholeNumber,
    )
    .option("--rank <RANK>", "only this rank", wholeNumber)
    .option("--node <NODE>", "only this node", wholeNumber)
    .option("--raw", "one rank's whole run output, byte for byte")
    .option("--status", "print the job's status and exit with its code")
    .option("-s, --sync-down", "save the logs under ./skylift_logs")
    .option("--provision", "only what Skylift did to start the job");
  command.action(async (cluster: string, ids: number[] = [], flags: Flags) => {
    if (ids.length > 1 && !flags.status && !flags.syncDown) usageError(command, "only one job can be shown at a time");
    const sky = client(flags);
    for (const id of ids.length > 0 ? ids : [undefined])
      await orNotFound(async () => show(await sky.job(cluster, id), flags));
  });
}

async function show(job: Job, { raw, rank, node, ...flags }: Flags): Promise<number> {
  if (flags.syncDown) {
    const folder = resolve("skylift_logs", `${job.cluster}-${job.id}`);
    await saveLogs(job, folder);
    print(`${folder}\n`);
    return 0;
  }
  const { status, num_ranks, num_nodes } = await job.info();
  if (flags.status) {
    print(`Job ${job.id}: ${status}\n`);
    return exitCodeOf(status);
  }
  if (raw && rank === undefined && num_ranks > (node === undefined ? 1 : num_nodes)) {
    throw new SkyliftError(
      "invalid",
      `--raw gives one rank's output, and job ${job.id} has ${num_ranks}. Add --rank N.`,
    );
  }
  const following = flags.follow !== false && !flags.provision;
  const tail = flags.tail ?? (following && !raw && !isFinal(status) ? followTail : 0);
  const stages = flags.provision ? [] : raw ? (["run"] as const) : (["setup", "run"] as const);
  const skipNote =
    flags.tail === undefined ? `Starting ${followTail} lines from the end; --tail 0 shows all.` : undefined;
  const last = await follow(job, {
    raw,
    skipNote,
    rank,
    node,
    tail,
    stages: [...stages],
    until: following ? "ended" : "now",
  });
  if (!isFinal(last.status)) say(`Job ${job.id} is ${last.status}.`);
  return exitCodeOf(last.status);
}

export async function saveLogs(job: Job, folder: string): Promise<void> {
  mkdirSync(folder, { recursive: true });
  const begun = new Set<string>();
  for await (const event of job.events({ until: "now" })) {
    if (event.type !== "output") continue;
    const file = join(folder, `${event.stage}-${event.rank}.log`);
    if (!begun.has(file)) rmSync(file, { force: true });
    begun.add(file);
    appendFileSync(file, event.bytes);
  }
}
