import { type Command, Option } from "commander";
import type { Sweep, SweepInfo, TrialInfo } from "../../sdk/index.js";
import { formatDuration, isFinal } from "../../sdk/internal.js";
import { toCsv } from "../csv.js";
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
} from "../flags.js";
import { exitCodeOf, exitCodes } from "../follow.js";
import { type TaskFlags, taskInput, taskOptions, withTaskFlags } from "../task-flags.js";
import { ago, isInteractive, print, printJson, printTable, say, sayMessage } from "../terminal.js";

const shownTrials = 10;

const brief = (value: unknown): string =>
  typeof value === "number" && !Number.isInteger(value)
    ? String(Number(value.toPrecision(5)))
    : typeof value === "string"
      ? value
      : JSON.stringify(value);
const settings = ({ params }: TrialInfo): string =>
  Object.entries(params)
    .map(([name, value]) => `${name}=${brief(value)}`)
    .join(" ");
const hint = (name: string): string =>
  `  See it:     skylift sweep status ${name}\n  Cancel it:  skylift sweep cancel ${name}`;

export function sweep(program: Command): void {
  const group = program
    .command("sweep")
    .helpCommand(false)
    .description("Search a task's parameters, in trials on warm nodes");

  const launch = subcommand(
    group,
    "launch",
    "Start the sweep that a task file describes",
    "sweep launch task.yaml -n lr-search -d",
  )
    .argument("<FILE>", "a task file with `sweep`")
    .option("-d, --detach-run", "return once it is recorded, and leave it running")
    .option("--webhook <URL>", "POST to this when it ends")
    .addOption(unlisted("--async"))
    .addOption(unlisted("-y, --yes"));
  withTaskFlags(launch, { priority: true }).action(
    async (file: string, flags: TaskFlags & { detachRun?: boolean; async?: boolean; webhook?: string }) => {
      const started = await client(flags).sweeps.launch(taskInput([file], launch), {
        ...taskOptions(launch),
        webhook: flags.webhook,
        onMessage: sayMessage,
      });
      say(`Sweep ${started.name} submitted.`);
      if (flags.detachRun || flags.async) say(hint(started.name));
      else process.exitCode = exitCodeOf((await followSweep(started)).status);
    },
  );

  const status = withJson(
    subcommand(
      group,
      "status",
      "Show a sweep's best trials, or list the sweeps",
      "sweep status lr-search --csv > trials.csv",
    ),
  )
    .argument("[NAME]")
    .option("--top <COUNT>", "how many trials the table shows", wholeNumber, shownTrials)
    .addOption(new Option("--csv", "print every trial as CSV").conflicts("json"));
  status.action(async (name: string | undefined, flags: CommonFlags & { csv?: boolean; top: number }) => {
    const { sweeps } = client(flags);
    if (name === undefined)
      return flags.csv ? usageError(status, "--csv needs a sweep's name") : printSweeps(await sweeps.list(), flags);
    const info = await (await sweeps.get(name)).status();
    if (wantsJson(flags)) return printJson(info);
    if (!flags.csv) return printSweep(info, flags.top);
    const names = Object.keys(info.trials[0]?.params ?? {});
    const rows = info.trials.map(({ number, job, status, value, params, runtime_seconds, reason }) => [
      number,
      job,
      status,
      value,
      ...names.map((key) => params[key]),
      runtime_seconds,
      reason,
    ]);
    const [before, after] = [
      ["trial", "job", "status", "value"],
      ["runtime_seconds", "reason"],
    ];
    const titles = names.map((key) => ([...before, ...after].includes(key) ? `params.${key}` : key));
    print(toCsv([[...before, ...titles, ...after], ...rows]));
  });

  subcommand(group, "cancel", "Cancel a sweep, and give up its nodes; its results stay", "sweep cancel lr-search")
    .argument("<NAME>")
    .option("-y, --yes", "do not ask")
    .action(async (name: string, flags: CommonFlags) => {
      const found = await client(flags).sweeps.get(name);
      if (isInteractive()) await confirm(`Cancel sweep ${name}?`, flags);
      const { status: now } = await found.cancel();
      say(now === "CANCELLED" ? `Sweep ${name} is cancelled.` : `Sweep ${name} has ended: ${now}.`);
    });
}

async function followSweep(started: Sweep): Promise<SweepInfo> {
  process.on("SIGINT", () => {
    say(`\nDetached. Sweep ${started.name} goes on.\n${hint(started.name)}`);
    process.exit(exitCodes.interrupted);
  });
  const shown = new Set<number>();
  let last: SweepInfo | undefined;
  for await (const info of started.updates()) {
    for (const trial of info.trials.filter(({ number, status }) => isFinal(status) && !shown.has(number))) {
      const { number, job, status, value, reason } = trial;
      const result =
        status === "SUCCEEDED" ? `${info.metric.name} ${brief(value)}` : `${status}${reason ? `: ${reason}` : ""}`;
      shown.add(number);
      say(
        `Trial ${number} of ${info.total_trials} (job ${job}): ${settings(trial)}: ${result}`,
        status.startsWith("FAILED") ? "yellow" : undefined,
      );
    }
    if (info.reason && info.reason !== last?.reason && info.status !== "WINDING_DOWN" && !isFinal(info.status))
      say(`Waiting: ${info.reason}.`, "yellow");
    last = info;
  }
  printSweep(last as SweepInfo, shownTrials);
  return last as SweepInfo;
}

function printSweep(
  { name, status, reason, metric, search, trials, total_trials, ended_trials }: SweepInfo,
  top: number,
): void {
  const failed = trials.filter((trial) => trial.status.startsWith("FAILED"));
  const counts = `${ended_trials} of ${total_trials} trials have ended${failed.length > 0 ? `, ${failed.length} of them in failure` : ""}`;
  say(
    `Sweep ${name} ${isFinal(status) ? "" : "is "}${status}${reason ? `: ${reason.replace(/\.$/, "")}` : ""}. ${counts}; ${search} search for the ${metric.goal === "min" ? "lowest" : "highest"} ${metric.name}.`,
  );
  const sign = metric.goal === "min" ? 1 : -1;
  const best = trials
    .filter((trial) => trial.status === "SUCCEEDED")
    .sort((a, b) => sign * (Number(a.value) - Number(b.value)))
    .slice(0, top);
  const rows = best.map(({ number, job, value, params, runtime_seconds }) => [
    number,
    job,
    brief(value),
    ...Object.values(params).map(brief),
    formatDuration(runtime_seconds * 1000),
  ]);
  if (rows.length > 0)
    printTable(["TRIAL", "JOB", metric.name, ...Object.keys(best[0]?.params ?? {}), "RUNTIME"], rows);
  if (failed[0]) say(`See why one failed:  skylift jobs logs ${failed[0].job}`, "dim");
}

function printSweeps(sweeps: SweepInfo[], flags: CommonFlags): void {
  if (wantsJson(flags)) printJson(sweeps);
  else if (sweeps.length === 0) say("There are no sweeps. Start one with `skylift sweep launch`.");
  else {
    printTable(
      ["NAME", "STATUS", "TRIALS", "BEST", "SUBMITTED"],
      sweeps.map(({ name, status, ended_trials, total_trials, best, metric, submitted_at }) => [
        name,
        status,
        `${ended_trials} of ${total_trials}`,
        best ? `${metric.name} ${brief(best.value)}` : "-",
        ago(submitted_at),
      ]),
    );
  }
}
