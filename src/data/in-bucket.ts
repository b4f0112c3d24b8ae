import { mkdtempSync, renameSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { SkyliftError } from "../base/errors.js";
import { removeTree } from "../base/files.js";
import type { Buckets } from "../storage/buckets.js";
import { childUrl } from "../storage/url.js";
import { checkShards, type Dataset, manifestName, readManifest } from "./manifest.js";
import type { PackOptions } from "./options.js";
import { pack } from "./pack.js";

async function inScratch<T>(work: (folder: string) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), "skylift-data-"));
  return work(folder).finally(() => removeTree(folder));
}

/** The manifest goes up last, so a reader that finds it finds every shard. */
export async function packToBucket(
  buckets: Buckets,
  cwd: string,
  source: string,
  options: PackOptions,
): Promise<Dataset> {
  const { out, signal, onUpload } = options;
  // Listing first also finds a missing bucket or credential before the work is done.
  for await (const { path } of buckets.list(childUrl(out, ""), { recursive: true, signal })) {
    throw new SkyliftError(
      "conflict",
      `${out} holds objects already, such as ${path}. Name another place, or empty it with \`skylift storage rm -r\`.`,
    );
  }
  return inScratch(async (folder) => {
    const dataset = await pack(cwd, source, { ...options, out: join(folder, "shards") });
    renameSync(join(folder, "shards", manifestName), join(folder, manifestName));
    await buckets.copy(join(folder, "shards"), out, { signal, onProgress: onUpload });
    await buckets.copy(join(folder, manifestName), childUrl(out, manifestName), { signal });
    return dataset;
  });
}

export function inspectInBucket(buckets: Buckets, url: string, signal?: AbortSignal): Promise<Dataset> {
  return inScratch(async (folder) => {
    await buckets.copy(childUrl(url, manifestName), folder, { signal });
    const dataset = readManifest(folder);
    if (!dataset) {
      throw new SkyliftError(
        "invalid",
        `${url} is not a data set that Skylift packed. Download it, and inspect the folder.`,
      );
    }
    const sizes = new Map<string, number | null>();
    for await (const { path, size } of buckets.list(url, { recursive: true, signal })) sizes.set(path, size);
    return checkShards(dataset, url, (file) => sizes.get(file));
  });
}
