import { type Command, InvalidArgumentError, Option } from "commander";
import { type AutostopOptions, Skylift, SkyliftError } from "../sdk/index.js";
import { fileInTheWay } from "../sdk/internal.js";
import { ask, say } from "./terminal.js";

export function wholeNumber(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(text);
}

export function wholeNumbers(text: string, earlier: number[] = []): number[] {
  return [...earlier, wholeNumber(text)];
}

function minutes(text: string): number {
  if (!/^\d*\.?\d+$/.test(text)) throw new InvalidArgumentError("It must be a number of minutes.");
  return Number(text);
}

/** A folder that exists or could be made. It is checked now, not after hours of training. */
export function folderToBe(path: string): string {
  const file = fileInTheWay(path);
  if (file) throw new InvalidArgumentError(`${file} is not a folder.`);
  return path;
}

export function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}

export interface CommonFlags {
  config?: string[];
  yes?: boolean;
  json?: boolean;
  output?: string;
}

export function client({ config }: CommonFlags): Skylift {
  const sky = new Skylift({ config });
  sky.storage.onInstall = () => say("Installing rclone, once.");
  return sky;
}

/** A SkyPilot flag that is accepted so that scripts keep working, but is not worth a line of help. */
export function unlisted(flags: string): Option {
  return new Option(flags).hideHelp();
}

/** Adds a command that talks to the server. */
export function subcommand(parent: Command, name: string, description: string, example: string): Command {
  return parent
    .command(name)
    .description(description)
    .addOption(
      new Option("--config <KEY=VALUE|FILE>", "override the config; may be repeated")
        .argParser(collect)
        .helpGroup("Config:"),
    )
    .addHelpText("after", `\nExample:\n  skylift ${example}`);
}

export function withJson(command: Command): Command {
  return command
    .option("--json", "print JSON")
    .addOption(new Option("-o, --output <FORMAT>").choices(["table", "json"]).hideHelp());
}

export function wantsJson({ json, output }: CommonFlags): boolean {
  return json === true || output === "json";
}

export interface AutostopFlags {
  idleMinutesToAutostop?: number;
  idleMinutes?: number;
  down?: boolean;
  waitFor?: AutostopOptions["waitFor"];
}

export function withAutostop(command: Command, longName: string): Command {
  return command
    .option(`-i, --${longName} <MINUTES>`, "stop the cluster after this long with no job", minutes)
    .option("--down", "take it down instead of stopping it")
    .addOption(
      new Option("--wait-for <WHAT>", "what keeps it from being idle").choices(["jobs_and_ssh", "jobs", "none"]),
    );
}

export function autostopOf({ idleMinutesToAutostop, idleMinutes, down, waitFor }: AutostopFlags): AutostopOptions {
  return { idleMinutes: idleMinutesToAutostop ?? idleMinutes, down, waitFor };
}

export async function confirm(question: string, { yes }: CommonFlags, byDefault = true): Promise<void> {
  const answer = yes || (await ask(question, byDefault));
  if (!answer) {
    throw new SkyliftError(
      "conflict",
      answer === undefined ? "There was no answer, so nothing was done. Pass -y to go ahead." : "Nothing was done.",
    );
  }
}

export function usageError(command: Command, message: string): never {
  return command.error(`error: ${message}`);
}
