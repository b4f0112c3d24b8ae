import type { Command } from "commander";
import { SkyliftError } from "../../sdk/index.js";
import { formatBytes } from "../../sdk/internal.js";
import { type CommonFlags, client, folderToBe, subcommand, wantsJson, withJson } from "../flags.js";
import { ago, printJson, printTable, say, sayMessage } from "../terminal.js";

const storeHelp = "a URL, or a name in the built-in store; `skylift queue --json` has each job's";

export function checkpoint(program: Command): void {
  const group = program.command("checkpoint").helpCommand(false).description("Commit, list and download checkpoints");

  subcommand(
    group,
    "commit",
    "In a job: save every node's $SKYLIFT_CHECKPOINT_DIR as one checkpoint",
    "checkpoint commit --async",
  )
    .option("--async", "return once the files are copied aside, and upload behind the job")
    .action(async (flags: { async?: boolean }) => {
      const nodeDir = process.env.SKYLIFT_NODE_DIR;
      // A job that has installed Skylift for itself finds that one before the node's.
      if (nodeDir) {
        const { spawnSync } = await import("node:child_process");
        const args = ["checkpoint", "commit", ...(flags.async ? ["--async"] : [])];
        process.exitCode = spawnSync(`${nodeDir}/bin/skylift`, args, { stdio: "inherit" }).status ?? 1;
        return;
      }
      throw new SkyliftError(
        "invalid",
        "Only a job can commit. Put `skylift checkpoint commit` in the `run` of a task with `checkpoint: true`.",
      );
    });

  withJson(subcommand(group, "ls", "List a store's checkpoints, newest first", "checkpoint ls s3://my-bucket/run-1"))
    .argument("<STORE>", storeHelp)
    .action(async (store: string, flags: CommonFlags) => {
      const listed = await client(flags).checkpoints.ls(store);
      if (wantsJson(flags)) return printJson(listed);
      if (listed.length === 0) return say(`${store} has no checkpoints.`);
      printTable(
        ["NAME", "COMMITTED", "FILES", "SIZE"],
        listed.map(({ name, committed_at, files, size }) => [
          name,
          ago(committed_at),
          files ?? "-",
          size === null ? "damaged" : formatBytes(size),
        ]),
      );
    });

  subcommand(
    group,
    "download",
    "Copy a store's newest whole checkpoint to a folder",
    "checkpoint download run-1 ./model",
  )
    .argument("<STORE>", storeHelp)
    .argument("<FOLDER>", "a new or empty one", folderToBe)
    .option("--name <NAME>", "an earlier checkpoint, as `ls` names it")
    .action(async (store: string, folder: string, flags: CommonFlags & { name?: string }) => {
      const onWarning = (text: string): void => sayMessage(text, "warning");
      say(
        `Checkpoint ${await client(flags).checkpoints.download(store, folder, { name: flags.name, onWarning })} is in ${folder}`,
      );
    });
}
