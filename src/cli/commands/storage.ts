import type { Command } from "commander";
import { SkyliftError } from "../../sdk/index.js";
import { formatBytes } from "../../sdk/internal.js";
import { matchesGlob } from "../cluster-names.js";
import { type CommonFlags, client, confirm, subcommand, unlisted, usageError, wantsJson, withJson } from "../flags.js";
import { ago, print, printable, printJson, printTable, progressReporter, say } from "../terminal.js";

type Flags = CommonFlags & { recursive?: boolean };

export function storage(program: Command): void {
  const group = program
    .command("storage")
    .helpCommand(false)
    .description("Work with S3, GCS, R2, IBM COS and Azure buckets, and the built-in store");

  withJson(
    subcommand(
      group,
      "ls",
      "List what is at a URL, or the stores that Skylift has made",
      "storage ls s3://my-bucket/runs -r",
    ),
  )
    .argument("[URL]")
    .addOption(unlisted("-v, --verbose"))
    .option("-r, --recursive", "every object below it")
    .action((url: string | undefined, flags: Flags) => (url === undefined ? listStores(flags) : list(url, flags)));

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

  subcommand(group, "delete", "Delete stores that Skylift has made, with all that is in them", "storage delete my-data")
    .argument("[NAME...]", "names, patterns or URLs")
    .option("-a, --all", "every one")
    .option("-y, --yes", "do not ask")
    .addOption(unlisted("--async"))
    .action(deleteStores);
}

async function listStores(flags: Flags): Promise<void> {
  const stores = await client(flags).storage.stores();
  if (wantsJson(flags)) return printJson(stores);
  if (stores.length === 0) return say("Skylift has made no stores. To look into a bucket, give its URL.");
  printTable(
    ["NAME", "URL", "PERSISTENT", "USED BY", "CREATED"],
    stores.map(({ name, url, persistent, used_by, created_at }) => [
      name,
      url,
      persistent ? "yes" : "no",
      used_by ?? "-",
      ago(created_at),
    ]),
  );
}

async function deleteStores(patterns: string[], flags: Flags & { all?: boolean }, command: Command): Promise<void> {
  if (patterns.length > 0 === Boolean(flags.all)) usageError(command, "give names, or --all");
  const { storage } = client(flags);
  const stores = await storage.stores();
  const urls = new Set<string>();
  for (const pattern of flags.all ? ["*"] : patterns) {
    const matching = stores.filter(({ name, url }) => matchesGlob(name, pattern) || url === pattern.replace(/\/$/, ""));
    // The server says why not.
    if (matching.length === 0 && !flags.all) await storage.delete(pattern);
    for (const { url } of matching) urls.add(url);
  }
  if (urls.size === 0) return say("Skylift has made no stores.");
  await confirm(`Delete ${[...urls].join(", ")}, with everything in ${urls.size > 1 ? "them" : "it"}?`, flags, false);
  for (const url of urls) say(`Deleted ${(await storage.delete(url)).join(", ")}.`);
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
