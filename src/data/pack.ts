import { availableParallelism } from "node:os";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { explain, messageOf, SkyliftError } from "../base/errors.js";
import { seededRandom, shuffle } from "../base/random.js";
import { type Catalog, catalogue } from "./catalog.js";
import { valuesOf } from "./columns.js";
import { Destination } from "./destination.js";
import { formats } from "./formats/index.js";
import { loadFile } from "./images.js";
import { type Dataset, type Split, summarize } from "./manifest.js";
import { checkPackOptions, localPath, type PackOptions } from "./options.js";
import type { Example, Reject, Sample, Source } from "./sample.js";
import { SplitWriter } from "./shards.js";
import { isFolder } from "./sources/files.js";
import { openSource } from "./sources/open.js";
import { deal, splitNames } from "./split.js";
import { NumberList, Spool } from "./spool.js";

const defaultShares = [80, 10, 10];
const defaultShardBytes = 256 * 1024 * 1024;
const readAhead = 2 * Math.min(8, availableParallelism());

/** Packs a source into shards, and gives what it wrote to the manifest. */
export async function pack(cwd: string, sourcePath: string, options: PackOptions): Promise<Dataset> {
  checkPackOptions(options);
  if (!Object.hasOwn(formats, options.format)) {
    throw new SkyliftError("invalid", `The format must be one of ${Object.keys(formats).join(", ")}.`);
  }
  const [path, out] = [localPath(cwd, sourcePath), localPath(cwd, options.out)];
  if (isFolder(path) && `${out}/`.startsWith(`${path}/`)) {
    throw new SkyliftError(
      "invalid",
      `${out} is inside the source, where it would be taken for a class. Name a folder outside it.`,
    );
  }
  const source = await openSource(
    path,
    { ...options, images: options.images && localPath(cwd, options.images) },
    options.onWarning ?? (() => {}),
  );
  try {
    const destination = new Destination(out);
    const spool = new Spool(join(destination.draft, "spool"));
    try {
      const dataset = await build(source, spool, destination, options);
      const { firstReject: first } = destination;
      if (dataset.samples === 0) {
        throw new SkyliftError(
          "invalid",
          `${path} has nothing to pack.${first ? ` For one, ${first.name}: ${first.reason}.` : ""}`,
        );
      }
      destination.publish(dataset);
      return dataset;
    } finally {
      destination.discardDraft();
      spool.close();
    }
  } catch (error) {
    options.signal?.throwIfAborted();
    throw explain(error, out);
  }
}

/** Reads the source into the spool, and gives each split's positions there in the order to write them. */
async function arrange(source: Source, spool: Spool, destination: Destination, options: PackOptions) {
  const groups = new Map<string, NumberList>();
  let hasOwnSplits = false;
  const catalog = await catalogue(source, {
    signal: options.signal,
    warn: options.onWarning ?? (() => {}),
    onReject: (reject) => destination.reject(reject),
    onSample(sample) {
      hasOwnSplits = sample.split !== undefined && !options.split;
      const key = (hasOwnSplits ? sample.split : sample.label) ?? "";
      const group = groups.get(key) ?? new NumberList();
      groups.set(key, group);
      group.push(spool.add(sample));
    },
  });
  const random = seededRandom(options.seed ?? 0);
  const parts = hasOwnSplits
    ? splitNames.map((name) => groups.get(name)?.values ?? new Float64Array())
    : deal(
        [...groups.values()].map(({ values }) => values),
        options.split ?? defaultShares,
        random,
      );
  for (const part of parts) options.shuffle === false ? part.sort() : shuffle(part, random);
  return { catalog, parts };
}

function exampleLoader(
  { labels, columns }: Catalog,
  source: Source,
  options: PackOptions,
): (sample: Sample) => Promise<Example | Reject> {
  const indexes = new Map(labels.map((label, index) => [label, index]));
  return async ({ name, file: path, label, boxes, cells = [] }) => {
    const row = {
      name,
      label: label === undefined ? undefined : indexes.get(label),
      values: valuesOf(cells, columns, source.decimalComma ?? false),
    };
    if (path === undefined) return row;
    try {
      const { file, moveBox } = await loadFile(path, options, boxes !== undefined);
      const moved = boxes?.flatMap((box) => {
        const corners = moveBox(box.corners);
        return corners ? { label: indexes.get(box.label) ?? 0, corners } : [];
      });
      return { ...row, file, boxes: moved };
    } catch (error) {
      if (error instanceof SkyliftError) throw error;
      return { name, reason: messageOf(error) };
    }
  };
}

async function build(source: Source, spool: Spool, destination: Destination, options: PackOptions): Promise<Dataset> {
  const { catalog, parts } = await arrange(source, spool, destination, options);
  const load = exampleLoader(catalog, source, options);
  const target = {
    ...catalog,
    folder: destination.draft,
    format: formats[options.format],
    maxBytes: options.shardBytes ?? defaultShardBytes,
  };
  const total = parts.reduce((sum, part) => sum + part.length, 0);
  const splits: Split[] = [];
  let sizes: Dataset["image_sizes"] = null;
  let done = 0;
  for (const [at, part] of parts.entries()) {
    const writer = new SplitWriter(splitNames[at] ?? "", target);
    const loading: Promise<Example | Reject>[] = [];
    for (let next = 0; next < part.length || loading.length > 0; ) {
      while (next < part.length && loading.length < readAhead) {
        loading.push(load(spool.get(part[next++] as number)));
        // A failure is thrown when its turn comes.
        loading.at(-1)?.catch(() => {});
      }
      const item = await (loading.shift() as Promise<Example | Reject>);
      if ("reason" in item) destination.reject(item);
      else {
        await writer.add(item);
        sizes = widen(sizes, item.file);
      }
      options.onProgress?.(++done, total);
      // Plain rows never wait for anything, and signals must get their turn.
      if (done % 1000 === 0) await setImmediate();
      options.signal?.throwIfAborted();
    }
    writer.close();
    if (writer.split.samples > 0) splits.push(writer.split);
  }
  const { format, seed = 0 } = options;
  return summarize({
    format,
    source_kind: source.kind,
    seed,
    ...catalog,
    image_sizes: sizes,
    splits,
    unreadable: destination.rejects,
  });
}

function widen(
  sizes: Dataset["image_sizes"],
  { width, height }: { width?: number; height?: number } = {},
): Dataset["image_sizes"] {
  if (width === undefined || height === undefined) return sizes;
  const { min, max } = sizes ?? { min: [width, height], max: [width, height] };
  return {
    min: [Math.min(min[0], width), Math.min(min[1], height)],
    max: [Math.max(max[0], width), Math.max(max[1], height)],
  };
}
