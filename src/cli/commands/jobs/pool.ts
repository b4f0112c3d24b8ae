import { type Command, Option } from "commander";
import { type PoolInfo, SkyliftError } from "../../../sdk/index.js";
import { plural } from "../../../sdk/internal.js";
import { forEachCluster, matchesGlob } from "../../cluster-names.js";
import {
  type CommonFlags,
  client,
  confirm,
  subcommand,
  unlisted,
  usageError,
  wantsJson,
  wholeNumber,
  withJson,
} from "../../flags.js";
import { exitCodeOf, follow } from "../../follow.js";
import { type TaskFlags, taskInput, taskOptions, withTaskFlags } from "../../task-flags.js";
import { ago, print, printJson, printTable, say, sayMessage } from "../../terminal.js";

const size = ({ min_workers: min, max_workers: max }: PoolInfo): string =>
  min === max ? String(min) : `${min}-${max}`;

export function addPool(jobs: Command): void {
  const group = jobs.command("pool").helpCommand(false).description("Keep warm workers for managed jobs");

  const apply = subcommand(
    group,
    "apply",
    "Make a pool, update it, or set its number of workers",
    "jobs pool apply pool.yaml -p gpus --workers 4",
  )
    .argument("[FILE]", "the workers' resources, files and setup")
    .option("-p, --pool <NAME>", "the pool's name; by default the file's `name`")
    .option("--workers <COUNT>", "how many workers; with no file, that is all that changes", wholeNumber)
    .addOption(new Option("--mode <MODE>").choices(["rolling", "blue_green"]).hideHelp())
    .addOption(unlisted("-y, --yes"))
    .addOption(unlisted("--async"));
  withTaskFlags(apply, { priority: true }).action(
    async (file: string | undefined, flags: TaskFlags & { pool?: string; workers?: number }) => {
      const { pools } = client(flags).jobs;
      const { pool: name, workers } = flags;
      const resize = () =>
        name !== undefined && workers !== undefined
          ? pools.resize(name, workers)
          : usageError(apply, "give a file, or both --pool and --workers");
      const pool = await (file === undefined
        ? resize()
        : pools.apply(taskInput([file], apply), { ...taskOptions(apply), name, workers, onMessage: sayMessage }));
      say(
        `Pool ${pool.name} is at version ${pool.version}, and keeps ${size(pool)} worker${pool.max_workers === 1 ? "" : "s"} until \`skylift jobs pool down ${pool.name}\`.`,
      );
      say(`  Use it:  skylift jobs launch -p ${pool.name} TASK`);
    },
  );

  withJson(subcommand(group, "status", "List pools and their workers", "jobs pool status gpus"))
    .argument("[POOL...]", "names or patterns; all by default")
    .addOption(unlisted("-a, --all"))
    .addOption(unlisted("-v, --verbose"))
    .action(async (patterns: string[], flags: CommonFlags) => {
      const all = await client(flags).jobs.pools.status();
      const pools = all.filter(
        ({ name }) => patterns.length === 0 || patterns.some((pattern) => matchesGlob(name, pattern)),
      );
      if (wantsJson(flags)) return printJson(pools);
      if (pools.length === 0)
        return say(
          all.length > 0 ? "No pool matches." : "There are no pools. Make one with `skylift jobs pool apply`.",
        );
      const ready = ({ workers }: PoolInfo): number => workers.filter(({ status }) => status === "READY").length;
      printTable(
        ["NAME", "STATUS", "VERSION", "READY", "WAITING JOBS", "CREATED"],
        pools.map((pool) => [
          pool.name,
          pool.status,
          pool.version,
          `${ready(pool)} of ${size(pool)}`,
          pool.waiting_jobs,
          ago(pool.created_at),
        ]),
      );
      const workers = pools.flatMap((pool) =>
        pool.workers.map(({ cluster, status, version, infra, jobs }) => [
          cluster,
          status,
          version,
          infra,
          jobs.join(", ") || "-",
        ]),
      );
      if (workers.length > 0) print("\n");
      if (workers.length > 0) printTable(["WORKER", "STATUS", "VERSION", "INFRA", "JOBS"], workers);
      for (const { name, reason } of pools) if (reason) say(`${name}: ${reason}`, "yellow");
    });

  subcommand(group, "logs", "Show the output of a worker's setup", "jobs pool logs gpus 2")
    .argument("<POOL>")
    .argument("[WORKER]", "the number that its name ends in", wholeNumber, 1)
    .option("--follow", "follow it to its end (the default)")
    .option("--no-follow", "show what there is now")
    .option("--tail <LINES>", "start this many lines from the end", wholeNumber)
    .action(async (name: string, worker: number, flags: CommonFlags & { follow?: boolean; tail?: number }) => {
      const sky = client(flags);
      const [pool] = await sky.jobs.pools.status(name);
      const setup = await sky.job(`${name}-${worker}`, 1).catch(() => {
        throw new SkyliftError(
          "not_found",
          `Pool ${name} has had no worker ${worker}. It has ${plural(pool?.workers.length ?? 0, "worker")}, numbered from 1.`,
        );
      });
      process.exitCode = exitCodeOf(
        (await follow(setup, { until: flags.follow === false ? "now" : "ended", tail: flags.tail })).status,
      );
    });

  const down = subcommand(group, "down", "Cancel a pool's jobs, and take its workers down", "jobs pool down gpus -y")
    .argument("[POOL...]", "names or patterns")
    .option("-a, --all", "every pool")
    .option("-y, --yes", "do not ask")
    .addOption(unlisted("-p, --purge"))
    .addOption(unlisted("--async"));
  down.action(async (patterns: string[], flags: CommonFlags & { all?: boolean }) => {
    if (patterns.length === 0 && !flags.all) usageError(down, "name a pool, or pass --all");
    const { pools } = client(flags).jobs;
    const known = (await pools.status()).map(({ name }) => name);
    const names = flags.all
      ? known
      : patterns.flatMap((pattern) =>
          /[*?[]/.test(pattern) ? known.filter((name) => matchesGlob(name, pattern)) : pattern,
        );
    if (names.length === 0) return say("No pool matches.");
    await confirm(`Take down ${names.join(", ")}? That cancels its jobs.`, flags);
    await forEachCluster([...new Set(names)], (name) => pools.down(name).then(() => `Pool ${name} is down.`));
  });
}
