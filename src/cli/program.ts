import { Command } from "commander";
import { SkyliftError } from "../sdk/index.js";
import { version } from "../sdk/internal.js";
import { autostop } from "./commands/autostop.js";
import { cancel } from "./commands/cancel.js";
import { check } from "./commands/check.js";
import { checkpoint } from "./commands/checkpoint.js";
import { completion } from "./commands/completion.js";
import { data } from "./commands/data.js";
import { down } from "./commands/down.js";
import { download } from "./commands/download.js";
import { exec } from "./commands/exec.js";
import { gpus } from "./commands/gpus.js";
import { jobs } from "./commands/jobs.js";
import { launch } from "./commands/launch.js";
import { logs } from "./commands/logs.js";
import { queue } from "./commands/queue.js";
import { run } from "./commands/run.js";
import { server } from "./commands/server.js";
import { shell } from "./commands/shell.js";
import { ssh } from "./commands/ssh.js";
import { start } from "./commands/start.js";
import { status } from "./commands/status.js";
import { stop } from "./commands/stop.js";
import { storage } from "./commands/storage.js";
import { sweep } from "./commands/sweep.js";
import { validate } from "./commands/validate.js";
import { print, say } from "./terminal.js";

const groups = {
  "Jobs:": { launch, exec, run, queue, logs, cancel, download, validate },
  "Managed work:": { jobs, sweep },
  "Clusters:": { status, shell, autostop, stop, start, down },
  "Data:": { storage, checkpoint, data },
  "Set-up:": { check, gpus, ssh, server, completion },
};

/** SkyPilot's, which would otherwise look like typing mistakes. */
const missingCommands = ["serve", "volumes", "cost-report"];

/** Given the name of a command, defines only that one, which is quicker. */
export function createProgram(only?: string): Command {
  const program = new Command("skylift")
    .description("Run machine-learning work on any compute")
    .version(version)
    .enablePositionalOptions()
    .helpCommand(false)
    .configureOutput({ writeOut: print, writeErr: (text) => say(text.trimEnd()) })
    .exitOverride()
    .showHelpAfterError("Add --help to see how it is used.")
    .addHelpText("after", "\nTo begin:\n  skylift launch 'echo hello'");
  const isKnown = Object.values(groups).some((commands) => Object.hasOwn(commands, only ?? ""));
  for (const [heading, commands] of Object.entries(groups)) {
    program.commandsGroup(heading);
    for (const [name, define] of Object.entries(commands)) if (!isKnown || name === only) define(program);
  }
  for (const name of missingCommands) {
    program
      .command(name, { hidden: true })
      .helpOption(false)
      .allowUnknownOption()
      .allowExcessArguments()
      .action(() => {
        throw new SkyliftError(
          "invalid",
          `This version of Skylift has no \`${name}\` command. \`skylift launch\` runs a task on your own machines.`,
        );
      });
  }
  return program;
}
