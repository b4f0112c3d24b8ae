import type { Command } from "commander";
import { type AttachFlags, attach, withAttachFlags } from "../attach.js";
import { client, subcommand, unlisted, usageError } from "../flags.js";
import { type TaskFlags, taskInput, taskOptions, withTaskFlags } from "../task-flags.js";
import { sayMessage } from "../terminal.js";

export function exec(program: Command): void {
  const command = subcommand(
    program,
    "exec",
    "Run a task on a cluster that is up, without setup and file mounts",
    "exec train --gpus A100:1 -- python eval.py --split test",
  )
    .argument("<CLUSTER>")
    .argument("[TASK...]", "a task file, or a shell command")
    .addOption(unlisted("-c, --cluster <NAME>"))
    .addOption(unlisted("-y, --yes"));
  withTaskFlags(withAttachFlags(command)).action(
    async (first: string, rest: string[], flags: TaskFlags & AttachFlags & { cluster?: string }) => {
      const [cluster, words] = flags.cluster === undefined ? [first, rest] : [flags.cluster, [first, ...rest]];
      if (words.length === 0) usageError(command, "give a task file or a command after the cluster's name");
      await attach(
        await client(flags).exec(cluster, taskInput(words, command), {
          ...taskOptions(command),
          onMessage: sayMessage,
        }),
        flags,
      );
    },
  );
}
