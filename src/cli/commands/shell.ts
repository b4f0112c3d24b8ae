import type { Command } from "commander";
import { type CommonFlags, client, subcommand, wholeNumber } from "../flags.js";
import { commandHint, commandLine } from "../task-flags.js";
import { isInteractive, isTerminal, say } from "../terminal.js";

export function shell(program: Command): void {
  subcommand(
    program,
    "shell",
    "Open a shell on a node, in the environment that jobs get",
    "shell train --node 1 -- nvidia-smi",
  )
    .showHelpAfterError(commandHint)
    .argument("<CLUSTER>")
    .argument("[COMMAND...]", "run this outside the queue, and exit with its code")
    .option("--node <NODE>", "which node (default: 0)", wholeNumber)
    .action(async (cluster: string, words: string[], flags: CommonFlags & { node?: number }) => {
      const command = words.length > 0 ? commandLine(words) : undefined;
      const [file = "", ...args] = await client(flags).shellCommand(cluster, {
        node: flags.node,
        command,
        tty: isInteractive() && isTerminal(1),
      });
      const { spawnSync } = await import("node:child_process");
      // Ctrl-C is for the shell.
      process.on("SIGINT", () => {});
      const { status, signal, error } = spawnSync(file, args, { stdio: "inherit" });
      if (error) throw error;
      if (signal === "SIGKILL") say("\nThe shell was ended, as it is when its cluster stops or goes down.");
      process.exitCode = status ?? 1;
    });
}
