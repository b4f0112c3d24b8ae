import { type Command, Option } from "commander";
import type { TaskInput, TaskOptions } from "../sdk/index.js";
import { tryStat } from "../sdk/internal.js";
import { type CommonFlags, collect, usageError, wholeNumber } from "./flags.js";
import { sayMessage } from "./terminal.js";

export interface TaskFlags extends CommonFlags {
  name?: string;
  workdir?: string;
  gitUrl?: string;
  gitRef?: string;
  numNodes?: number;
  useSpot?: boolean;
  priority?: string;
  env?: string[];
  envFile?: string;
  secret?: string[];
  secretFile?: string;
}

/** Each sets the field of `resources` with its name. Those without a description are not shown in the help. */
const resourceFlags: [flags: string, description?: string][] = [
  ["--infra <INFRA>", "where to run: local, ssh, ssh/HOST or ssh/GROUP"],
  ["--gpus <NAME[:COUNT]>", "GPUs on each node, such as A100:4, L4:0.5 or 80GB+"],
  ["--cpus <COUNT>", "CPUs on each node, such as 4 or 4+"],
  ["--memory <GB>", "memory on each node, such as 16 or 16+"],
  ["-t, --instance-type <TYPE>", 'machine type; like the others, "none" unsets the file\'s'],
  ["--image-id <IMAGE>", "machine or container image"],
  ["--disk-size <GB>", "size of the system disk"],
  ["--disk-tier <TIER>"],
  ["--network-tier <TIER>"],
  ["--local-disk <DISK>"],
  ["--cloud <CLOUD>"],
  ["--region <REGION>"],
  ["--zone <ZONE>"],
];

export function withVariables(command: Command): Command {
  return command
    .option("--env <NAME[=VALUE]>", "set a variable, from your shell if no value is given; may be repeated", collect)
    .option("--env-file <FILE>", "set variables from a dotenv file")
    .option("--secret <NAME[=VALUE]>", "like --env, but never shown or stored in the clear", collect)
    .option("--secret-file <FILE>", "set secrets from a dotenv file");
}

export function withTaskFlags(command: Command, { priority = false } = {}): Command {
  command
    .showHelpAfterError(commandHint)
    .optionsGroup("Task (these override the file):")
    .option("-n, --name <NAME>", "the job's name")
    .option("--workdir <FOLDER>", "copy this folder to ~/sky_workdir")
    .addOption(new Option("--git-url <URL>", "use this repository as the workdir").conflicts("workdir"))
    .addOption(new Option("--git-ref <REF>", "its branch, tag or commit").conflicts("workdir"))
    .option("--num-nodes <COUNT>", "how many nodes run the task", wholeNumber);
  for (const [flags, description] of resourceFlags) {
    command.addOption(new Option(flags, description).hideHelp(description === undefined));
  }
  command
    .option("--ports <PORTS>", "ports to open; may be repeated", collect)
    .option("--use-spot", "use spot machines")
    .option("--no-use-spot", "do not")
    .addOption(
      new Option("--priority <NUMBER>", "from -1000 to 1000; the highest gets nodes first").hideHelp(!priority),
    );
  return withVariables(command);
}

function variables(command: Command, flag: string, settings: string[] = []): Record<string, string> {
  return Object.fromEntries(
    settings.map((setting) => {
      const [, name = "", value = process.env[name]] = /^([^=]*)(?:=(.*))?$/s.exec(setting) ?? [];
      // What stands here may be a secret with its name forgotten, so it is not repeated.
      if (!/^[a-zA-Z_]\w*$/.test(name)) {
        usageError(command, `${flag} takes NAME=VALUE or NAME, where NAME holds letters, digits and "_"`);
      }
      return [
        name,
        value ??
          usageError(command, `${flag} ${name}: your shell has no ${name}. Export it, or write ${flag} ${name}=VALUE`),
      ];
    }),
  );
}

export function taskOptions(command: Command): TaskOptions {
  const flags = command.opts<TaskFlags & Record<string, unknown>>();
  const resources: Record<string, unknown> = {};
  for (const key of [
    ...resourceFlags.map(([spelling]) => new Option(spelling).attributeName()),
    "ports",
    "useSpot",
    "priority",
    "jobRecovery",
  ]) {
    const value = flags[key];
    const field = key === "gpus" ? "accelerators" : key.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
    if (value !== undefined) {
      resources[field] = /^none$/i.test(String(value)) ? null : key === "priority" ? Number(value) : value;
    }
  }
  const { name, numNodes, workdir, gitUrl, gitRef, envFile, secretFile } = flags;
  const overrides = {
    name,
    num_nodes: numNodes,
    workdir: (gitUrl ?? gitRef) === undefined ? workdir : { url: gitUrl, ref: gitRef },
    resources,
    envs: variables(command, "--env", flags.env),
    secrets: variables(command, "--secret", flags.secret),
  };
  return { overrides, envFile, secretFile };
}

/** One word that names a YAML file is a task file. Anything else is a shell command. */
export function taskInput(words: string[], command: Command): TaskInput {
  const [first = ""] = words;
  if (words.length === 0) return {};
  const namedLikeYaml = /\.ya?ml$/i.test(first) && (!/\s/.test(first) || exists(first));
  if (namedLikeYaml && words.length > 1) {
    usageError(command, `${first} is a task file, so "${words[1]}" is one word too many`);
  }
  return namedLikeYaml || (words.length === 1 && isDataFile(first)) ? first : { run: commandLine(words) };
}

/** Joins words as SkyPilot and ssh do, and warns where that is unlikely to be what was meant. */
export function commandLine(words: string[]): string {
  const { argv } = process;
  const after = argv.slice(argv.indexOf(words[0] ?? "", 3), argv.includes("--") ? argv.indexOf("--") : undefined);
  const taken = words.length > 1 ? after.find((word) => word.startsWith("-") && !words.includes(word)) : undefined;
  if (taken) {
    sayMessage(
      `${taken.split("=")[0]} was taken as Skylift's flag. If it is the command's, put the whole command in quotes.`,
      "warning",
    );
  }
  if (words.slice(1).some((word) => /^[^'"].*[\s(]/s.test(word))) {
    sayMessage(
      "The command's words are joined with spaces, so their quotes are lost. Put the whole command in quotes.",
      "warning",
    );
  }
  return words.join(" ");
}

export const commandHint = "A command's own flags go inside quotes with it, or after --. Add --help to see Skylift's.";

function exists(path: string): boolean {
  return tryStat(path) !== undefined;
}

/** A pipe, or a file that could not be run, can only be meant as a task. */
function isDataFile(path: string): boolean {
  const stats = tryStat(path);
  if (path === "/dev/stdin" || stats?.isFIFO()) return true;
  return stats?.isFile() === true && (stats.mode & 0o111) === 0 && /[./]/.test(path) && !/\.(sh|py)$/.test(path);
}
