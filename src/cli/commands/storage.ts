import type { Command } from "commander";
import { SkyliftError } from "../../sdk/index.js";
import { formatBytes } from "../../sdk/internal.js";
import { type CommonFlags, client, confirm, subcommand, wantsJson, withJson } from "../flags.js";
import { print, printable, progressReporter, say } from "../terminal.js";

type Flags = CommonFlags & { recursive?: boolean };

export function storage(program: Command): void {
  const group = program
    .command("storage")
    .helpCommand(false)
    .description("List, copy and remove objects in S3, GCS, R2, IBM COS and Azure buckets");

  withJson(subcommand(group, "ls", "List what is at a URL", "storage ls s3://my-bucket/runs -r"))
    .argument("<URL>")
    .option("-r, --recursive", "every object below it")
    .action(list);

  subcommand(
    group,
    "cp",
    "Copy a file, or a folder's contents, to, from or between buckets",
    "storage cp ./data gs://my-bucket/data",
  )
    .argument("<FROM>")
    .argument("<TO>")
    .action(async (from: string, to: string, flags: Flags) => {
      const showProgress = progressReporter();
      await client(flags).storage.cp(from, to, { onProgress: (done, total) => showProgress("Copying", done, total) });
      say(`Copied ${from} to ${to}.`);
    });

  subcommand(group, "rm", "Remove objects; the bucket stays", "storage rm s3://my-bucket/runs/old -r")
    .argument("<URL>")
    .option("-r, --recursive", "every object below it")
    .option("-y, --yes", "do not ask")
    .action(async (url: string, flags: Flags) => {
      if (flags.recursive) await confirm(`Remove every object in ${url}?`, flags, false);
      await client(flags).storage.rm(url, flags);
      say(`Removed ${url}.`);
    });
}

/** Prints as the pages arrive, since a bucket may hold millions of objects. */
async function list(url: string, flags: Flags): Promise<void> {
  const { storage } = client(flags);
  let count = 0;
  for await (const entry of storage.ls(url, flags)) {
    const { path, size, modified } = entry;
    const when = modified?.slice(0, 19).replace("T", " ") ?? "";
    if (wantsJson(flags)) print(`${count === 0 ? "[" : ","}\n  ${JSON.stringify(entry)}`);
    else {
      print(
        `${when.padEnd(19)}  ${(size === null ? "" : formatBytes(size)).padStart(10)}  ${printable(path).replaceAll("\n", "\\n")}\n`,
      );
    }
    count++;
  }
  if (count === 0 && !(await storage.exists(url))) {
    throw new SkyliftError("not_found", `There is nothing at ${url}. Check the name.`);
  }
  if (wantsJson(flags)) print(count === 0 ? "[]\n" : "\n]\n");
}
