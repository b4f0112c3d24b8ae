import { basename, dirname, join } from "node:path";
import { tryStat } from "../base/disk.js";
import { catalogue, labelsOf } from "./catalog.js";
import { checkShards, type Dataset, manifestName, readManifest, summarize } from "./manifest.js";
import { localPath, type SourceOptions } from "./options.js";
import { openSource } from "./sources/open.js";

/** Describes a packed data set, after checking that its shards are whole, or a source as `pack` would read it. */
export async function inspect(cwd: string, written: string, options: SourceOptions): Promise<Dataset> {
  const path = localPath(cwd, written);
  const folder = basename(path) === manifestName ? dirname(path) : path;
  const packed = readManifest(folder);
  if (!packed) return inspectSource(path, { ...options, images: options.images && localPath(cwd, options.images) });
  return checkShards(packed, folder, (file) => tryStat(join(folder, file))?.size);
}

async function inspectSource(path: string, options: SourceOptions): Promise<Dataset> {
  const warn = options.onWarning ?? (() => {});
  const source = await openSource(path, options, warn);
  const tallies = new Map<string, { samples: number; bytes: number; labels: Map<string, number> }>();
  let unreadable = 0;
  const catalog = await catalogue(source, {
    warn,
    signal: options.signal,
    onReject: () => unreadable++,
    onSample(sample) {
      const bytes =
        sample.file === undefined ? Buffer.byteLength(sample.cells?.join(",") ?? "") : tryStat(sample.file)?.size;
      if (bytes === undefined) return void unreadable++;
      const tally = tallies.get(sample.split ?? "all") ?? { samples: 0, bytes: 0, labels: new Map() };
      tallies.set(sample.split ?? "all", tally);
      tally.samples++;
      tally.bytes += bytes;
      for (const label of labelsOf(sample)) tally.labels.set(label, (tally.labels.get(label) ?? 0) + 1);
    },
  });
  const splits = [...tallies].map(([name, { labels, ...totals }]) => ({
    name,
    ...totals,
    label_counts: catalog.labels.map((label) => labels.get(label) ?? 0),
    shards: [],
  }));
  return summarize({
    format: null,
    source_kind: source.kind,
    seed: null,
    ...catalog,
    image_sizes: null,
    splits,
    unreadable,
  });
}
