import { type Command, InvalidArgumentError } from "commander";
import { isFinal } from "../../../sdk/internal.js";
import {
  type CommonFlags,
  client,
  confirm,
  folderToBe,
  subcommand,
  unlisted,
  usageError,
  wholeNumber,
  wholeNumbers,
} from "../../flags.js";
import { taskName } from "../../follow-managed.js";
import { isInteractive, say } from "../../terminal.js";
import { type StayFlags, stay, withStayFlags } from "./launch.js";

function seconds(text: string): number {
  if (!/^\d*\.?\d+s?$/.test(text)) throw new InvalidArgumentError("It must be a number of seconds.");
  return Number.parseFloat(text);
}

export function addControls(group: Command): void {
  const cancel = subcommand(group, "cancel", "Cancel managed jobs, and give up their nodes", "jobs cancel 3 4")
    .argument("[ID...]", "", wholeNumbers)
    .option("-n, --name <NAME>", "those of this name")
    .option("-p, --pool <NAME>", "those on this pool")
    .option("-a, --all", "every one")
    .option("-y, --yes", "do not ask");
  for (const flags of ["--graceful", "--async", "-u, --all-users"]) cancel.addOption(unlisted(flags));
  cancel.action(
    async (
      ids: number[] = [],
      flags: CommonFlags & { name?: string; pool?: string; all?: boolean; allUsers?: boolean },
    ) => {
      const { name, pool } = flags;
      const all = flags.all ?? flags.allUsers;
      if (ids.length === 0 && (name ?? pool ?? all) === undefined)
        usageError(cancel, "give IDs, or one of --name, --pool and --all");
      const which = all
        ? "every managed job"
        : ids.length > 0
          ? `managed job${ids.length > 1 ? "s" : ""} ${ids.join(", ")}`
          : `the managed jobs ${name ? `named ${name}` : `on ${pool}`}`;
      if (isInteractive()) await confirm(`Cancel ${which}?`, flags);
      const jobs = await client(flags).jobs.cancel({ ids, name, pool, all });
      if (jobs.length === 0) say("No unfinished managed job matches.");
      for (const { id, status, tasks } of jobs) {
        const obstacle = tasks.find(({ reason }) => reason)?.reason;
        if (isFinal(status))
          say(status === "CANCELLED" ? `Managed job ${id} is cancelled.` : `Managed job ${id} has ended: ${status}.`);
        else say(`Managed job ${id} is not cancelled yet. ${obstacle} Skylift keeps trying.`, "yellow");
      }
    },
  );

  subcommand(group, "download", "Copy what a managed job left in $SKYLIFT_OUT", "jobs download 3 --outputs-dir results")
    .argument("[ID]", "the newest by default", wholeNumber)
    .argument("[TASK]", "a pipeline's task; by default each gets a folder")
    .option("--outputs-dir <FOLDER>", "where to put it", folderToBe, "out")
    .action(async (id: number | undefined, task: string | undefined, flags: CommonFlags & { outputsDir: string }) => {
      const job = await client(flags).jobs.get(id);
      say(`Outputs of managed job ${job.id} are in ${(await job.download(flags.outputsDir, { task })).join(", ")}`);
    });

  withStayFlags(subcommand(group, "retry", "Run again the part of a managed job that did not succeed", "jobs retry 3"))
    .argument("<ID>", "", wholeNumber)
    .action(async (id: number, flags: CommonFlags & StayFlags) => {
      const job = await client(flags).jobs.get(id);
      const { tasks } = await job.retry();
      const again = tasks.filter(({ ended_at }) => ended_at === null).map(taskName);
      say(`Retrying managed job ${id}${tasks.length > 1 ? `: ${again.join(", ")}` : ""}.`);
      await stay(job, flags, "new");
    });

  subcommand(
    group,
    "preempt",
    "Take a managed job's nodes away as a cloud would, to rehearse its recovery",
    "jobs preempt 3 --notice 30",
  )
    .argument("<ID>", "", wholeNumber)
    .option("--notice <SECONDS>", "send SIGTERM, and wait this long; by default there is no warning", seconds)
    .option("--node <NODE>", "take only this node", wholeNumber)
    .addOption(unlisted("-y, --yes"))
    .action(async (id: number, flags: CommonFlags & { notice?: number; node?: number }) => {
      await (await client(flags).jobs.get(id)).preempt({ noticeSeconds: flags.notice, node: flags.node });
      const what = flags.node === undefined ? "its nodes" : `node ${flags.node}`;
      say(
        flags.notice
          ? `Managed job ${id} has been sent SIGTERM, and loses ${what} within ${flags.notice} s.`
          : `Managed job ${id} has lost ${what}.`,
      );
      say(`  Watch it recover:  skylift jobs logs ${id}`);
    });
}
