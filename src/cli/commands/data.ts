import { type Command, InvalidArgumentError, Option } from "commander";
import type { Dataset, PackOptions, SourceOptions } from "../../sdk/index.js";
import { formatBytes, plural } from "../../sdk/internal.js";
import { type CommonFlags, client, subcommand, wantsJson, wholeNumber, withJson } from "../flags.js";
import { exitCodes } from "../follow.js";
import { print, printJson, printTable, progressReporter, say, sayMessage } from "../terminal.js";

const maxLabelRows = 30;

function imageSize(text: string): number | [number, number] {
  const [, width, height] = /^(\d+)(?:[x×,](\d+))?$/i.exec(text) ?? [];
  if (width === undefined) throw new InvalidArgumentError("It must look like 256 or 320x240.");
  return height === undefined ? Number(width) : [Number(width), Number(height)];
}

function cropSize(text: string): [number, number] {
  const size = imageSize(text);
  return typeof size === "number" ? [size, size] : size;
}

function shares(text: string): number[] {
  if (!/^\d*\.?\d+([,/:]\d*\.?\d+){0,2}$/.test(text)) {
    throw new InvalidArgumentError("It must look like 80,10,10 or 90,10.");
  }
  return text.split(/[,/:]/).map(Number);
}

function byteSize(text: string): number {
  const [, amount, unit = "m"] = /^(\d*\.?\d+) ?(?:([kmg])i?b?)?$/i.exec(text) ?? [];
  if (amount === undefined) throw new InvalidArgumentError("It must look like 256MB or 1GB.");
  return Number(amount) * 1024 ** ("kmg".indexOf(unit.toLowerCase()) + 1);
}

function withSourceFlags(command: Command): Command {
  return withJson(command)
    .optionsGroup("Reading the source:")
    .option("--images <FOLDER>", "where the paths in a CSV, COCO or VOC source start")
    .option("--file-column <NAME>", 'the CSV column that holds paths, or "none"')
    .option("--label-column <NAME>", 'the CSV column that holds classes, or "none"')
    .option("--header", "the CSV's first row names its columns")
    .option("--no-header", "it does not")
    .option("--encoding <NAME>", "the CSV's encoding, such as windows-1252")
    .option("--delimiter <CHARACTER>", "the CSV's delimiter");
}

const onWarning = (text: string): void => sayMessage(text, "warning");

export function data(program: Command): void {
  const group = program
    .command("data")
    .helpCommand(false)
    .description("Pack many small files into shards that read fast");

  const pack = subcommand(
    group,
    "pack",
    "Pack a data set into shuffled train, val and test shards",
    "data pack photos --out packed --format webdataset --resize 256",
  )
    .argument("<SOURCE>", "class folders, a CSV, a COCO annotations file or a VOC folder")
    .requiredOption("--out <FOLDER|URL>", "where the shards go")
    .addOption(
      new Option("--format <FORMAT>").choices(["webdataset", "tfrecord", "lmdb", "hdf5"]).default("webdataset"),
    )
    .option("--split <SHARES>", "of train, val and test (default: the source's own splits, or 80,10,10)", shares)
    .option("--seed <NUMBER>", "of the split and the shuffle (default: 0)", wholeNumber)
    .option("--no-shuffle", "keep the source's order within each split")
    .option("--resize <SIZE>", "the shorter side, as in 256, or both, as in 320x240", imageSize)
    .option("--crop <SIZE>", "cut this from the centre, after resizing", cropSize)
    .option("--shard-size <SIZE>", "of the samples in one shard (default: 256MB)", byteSize);
  withSourceFlags(pack).action(runPack);

  const inspect = subcommand(
    group,
    "inspect",
    "Show a data set's counts, labels and sizes",
    "data inspect packed",
  ).argument("<PATH>", "a packed data set, or a source");
  withSourceFlags(inspect).action(async (path: string, flags: CommonFlags & SourceOptions) => {
    const dataset = await client(flags).data.inspect(path, { ...flags, onWarning });
    if (wantsJson(flags)) printJson(dataset);
    else show(dataset);
  });
}

async function runPack(source: string, flags: CommonFlags & PackOptions & { shardSize?: number }): Promise<void> {
  const [showProgress, showUpload] = [progressReporter(String), progressReporter()];
  const stopping = new AbortController();
  process.once("SIGINT", () => stopping.abort());
  try {
    const onProgress = (done: number, total: number): void => showProgress("Packing", done, total);
    // V8 would let garbage grow to several times what is live, and so make memory follow the source's size.
    (await import("node:v8")).setFlagsFromString("--heap-growing-percent=40");
    const dataset = await client(flags).data.pack(source, {
      ...flags,
      shardBytes: flags.shardSize,
      onWarning,
      onProgress,
      onUpload: (done, total) => showUpload("Uploading", done, total),
      signal: stopping.signal,
    });
    if (wantsJson(flags)) printJson(dataset);
    else show(dataset);
    if (dataset.unreadable > 0) {
      onWarning(
        `${plural(dataset.unreadable, "item")} could not be packed; ${flags.out.replace(/\/$/, "")}/unreadable.csv says why.`,
      );
    }
  } catch (error) {
    if (!stopping.signal.aborted) throw error;
    say(`Stopped. No data set was added to ${flags.out}.`);
    process.exitCode = exitCodes.interrupted;
  }
}

function show({
  format,
  source_kind,
  samples,
  bytes,
  labels,
  columns,
  image_sizes,
  splits,
  unreadable,
}: Dataset): void {
  const [min, max] = [image_sizes?.min.join("x"), image_sizes?.max.join("x")];
  const facts = [
    format ?? `unpacked (${source_kind})`,
    plural(samples, "sample"),
    formatBytes(bytes),
    labels.length > 0 && plural(labels.length, "label"),
    min && `images of ${min === max ? min : `${min} to ${max}`}`,
    unreadable > 0 && `${unreadable} left out`,
  ];
  print(`${facts.filter(Boolean).join(", ")}\n\n`);
  printTable(
    ["SPLIT", "SAMPLES", "SHARDS", "SIZE"],
    splits.map((split) => [split.name, split.samples, split.shards.length || "-", formatBytes(split.bytes)]),
  );
  if (labels.length > 0) {
    print("\n");
    const rows = labels
      .slice(0, maxLabelRows)
      .map((label, at) => [at, label, ...splits.map(({ label_counts }) => label_counts[at] ?? 0)]);
    printTable(["INDEX", "LABEL", ...splits.map(({ name }) => name.toUpperCase())], rows);
    if (labels.length > maxLabelRows) say(`${labels.length - maxLabelRows} more labels are in --json.`);
  }
  if (columns.length > 0) {
    print("\n");
    printTable(
      ["COLUMN", "TYPE"],
      columns.map(({ name, type }) => [name, type]),
    );
  }
}
