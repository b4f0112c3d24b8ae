import type { Command } from "commander";
import { type LaunchOptions, type Plan, SkyliftError } from "../../sdk/index.js";
import { type AttachFlags, attach, withAttachFlags } from "../attach.js";
import {
  type AutostopFlags,
  autostopOf,
  client,
  confirm,
  subcommand,
  unlisted,
  usageError,
  wantsJson,
  withAutostop,
  withJson,
} from "../flags.js";
import { untilUp } from "../retry.js";
import { type TaskFlags, taskInput, taskOptions, withTaskFlags } from "../task-flags.js";
import { formatNodes, isInteractive, printJson, printTable, say, sayMessage } from "../terminal.js";
import { offerSshEntries } from "./ssh.js";

interface Flags extends TaskFlags, AttachFlags, AutostopFlags {
  cluster?: string;
  dryrun?: boolean;
  retryUntilUp?: boolean;
  setup?: boolean;
  fast?: boolean;
  resize?: boolean;
  cloneDiskFrom?: string;
  workspace?: string;
}

export function launch(program: Command): void {
  const command = subcommand(
    program,
    "launch",
    "Make or reuse a cluster, and run a task on it",
    "launch task.yaml -c train --infra ssh/gpu-box --gpus A100:2",
  )
    .argument("[TASK...]", "a task file, or a shell command")
    .option("-c, --cluster <NAME>", "the cluster to use or make")
    .option("-y, --yes", "do not ask")
    .option("--dryrun", "show where it would run, and do nothing; takes --json")
    .option("-r, --retry-until-up", "wait for room instead of failing")
    .option("--no-setup", "skip setup")
    .option("--fast", "skip setup if the cluster is up already")
    .addOption(unlisted("-s, --detach-setup"))
    .addOption(unlisted("--resize"))
    .addOption(unlisted("--clone-disk-from <CLUSTER>"))
    .addOption(unlisted("-w, --workspace <NAME>"));
  withTaskFlags(withJson(withAutostop(withAttachFlags(command), "idle-minutes-to-autostop"))).action(run);
}

async function run(words: string[], flags: Flags, command: Command): Promise<void> {
  refuseUnsupported(flags);
  const sky = client(flags);
  const [first, second = ""] = words;
  if (/\.ya?ml$/i.test(second) && (await sky.status()).some(({ name }) => name === first)) {
    usageError(command, `${first} is a cluster, which launch takes with -c: skylift launch -c ${first} ${second}`);
  }
  const task = taskInput(words, command);
  const said = new Set<string>();
  const options: LaunchOptions = {
    ...taskOptions(command),
    cluster: flags.cluster,
    autostop: autostopOf(flags),
    setup: flags.setup === false ? "never" : flags.fast ? "if_new" : "always",
    onMessage(text, level) {
      if (!said.has(text)) sayMessage(text, level);
      said.add(text);
    },
  };
  const mayAsk = !flags.yes && isInteractive();
  if (flags.dryrun || (mayAsk && !flags.retryUntilUp)) {
    const plan = await sky.plan(task, options);
    for (const text of plan.warnings) options.onMessage?.(text, "warning");
    for (const text of plan.notes) options.onMessage?.(text, "note");
    if (flags.dryrun) return wantsJson(flags) ? printJson(plan) : printPlan(plan);
    const [best] = plan.offers;
    if (!plan.reuses_cluster && best) {
      await confirm(`Launch a new cluster on ${best.infra} (${formatNodes(best.hosts.length, best)})?`, flags);
    }
  }
  const job = await untilUp(() => sky.launch(task, options), flags);
  const ended = await attach(job, flags);
  const { gone, held } = ended ? await sky.settle(job.cluster) : {};
  if (gone) return say(`Cluster ${job.cluster} is down.`);
  if (held) return say(`${job.cluster}: ${held}`, "yellow");
  if (!flags.async) await offerSshEntries(sky, job.cluster, mayAsk);
  if (ended && !flags.down) say(`Cluster ${job.cluster} stays until \`skylift down ${job.cluster}\`.`, "dim");
}

function refuseUnsupported({ resize, cloneDiskFrom, workspace = "default" }: Flags): void {
  const flag = resize
    ? "--resize"
    : cloneDiskFrom
      ? "--clone-disk-from"
      : workspace === "default"
        ? undefined
        : "--workspace";
  if (flag) {
    throw new SkyliftError(
      "invalid",
      `This version of Skylift cannot honour ${flag}. Leave it out, and launch a new cluster.`,
    );
  }
}

function printPlan({ offers }: Plan): void {
  const rows = offers.map((offer) => [
    offer.infra,
    formatNodes(offer.hosts.length, offer),
    [...new Set(offer.hosts)].join(", "),
    offer.hourly_cost.toFixed(2),
  ]);
  printTable(["INFRA", "NODES", "HOSTS", "$/HOUR"], rows);
}
