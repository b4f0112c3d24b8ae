import { readFileSync } from "node:fs";
import { join } from "node:path";
import * as z from "zod";
import { SkyliftError, unlessMissing } from "../base/errors.js";
import { formatList } from "../base/format.js";
import { decodeText } from "../base/text-file.js";

export const manifestName = "dataset.json";
const manifestVersion = 1;

const datasetFormats = ["webdataset", "tfrecord", "lmdb", "hdf5"] as const;
export type DatasetFormat = (typeof datasetFormats)[number];

const splitSchema = z.object({
  name: z.string(),
  samples: z.number(),
  bytes: z.number(),
  /** By label: how many samples have it, or for detection how many boxes. */
  label_counts: z.array(z.number()),
  shards: z.array(z.object({ name: z.string().regex(/^\w+-\d+\.\w+$/), samples: z.number(), bytes: z.number() })),
});

const manifestSchema = z.object({
  version: z.number(),
  /** Null for a source that has not been packed. */
  format: z.enum(datasetFormats).nullable(),
  source_kind: z.enum(["classes", "table", "coco", "voc"]),
  seed: z.number().nullable(),
  samples: z.number(),
  bytes: z.number(),
  /** A stored label is an index into this. */
  labels: z.array(z.string()),
  columns: z.array(z.object({ name: z.string(), type: z.enum(["int", "float", "text"]) })),
  /** The smallest and largest widths and heights. */
  image_sizes: z.object({ min: z.tuple([z.number(), z.number()]), max: z.tuple([z.number(), z.number()]) }).nullable(),
  splits: z.array(splitSchema),
  unreadable: z.number(),
});

/** What `dataset.json` holds. */
export type Dataset = z.infer<typeof manifestSchema>;
export type Split = z.infer<typeof splitSchema>;

export function summarize(parts: Omit<Dataset, "version" | "samples" | "bytes">): Dataset {
  const sum = (key: "samples" | "bytes"): number => parts.splits.reduce((all, split) => all + split[key], 0);
  return { version: manifestVersion, samples: sum("samples"), bytes: sum("bytes"), ...parts };
}

/** Undefined if the folder is not a packed data set. It may have some other tool's file of that name. */
export function readManifest(folder: string): Dataset | undefined {
  const file = join(folder, manifestName);
  const bytes = unlessMissing(() => readFileSync(file));
  let json: { version?: number; source_kind?: string } | undefined;
  try {
    json = bytes && JSON.parse(decodeText(bytes, file));
  } catch {
    return undefined;
  }
  if (json?.source_kind === undefined) return undefined;
  if (Number(json.version) > manifestVersion) {
    throw new SkyliftError("conflict", `A newer Skylift packed ${folder}. Upgrade Skylift.`);
  }
  const { data } = manifestSchema.safeParse(json);
  if (!data) throw new SkyliftError("invalid", `${file} is damaged. Delete the folder, and pack it again.`);
  return data;
}

/** The file that holds a shard's bytes. */
export function shardFile(shard: string): string {
  return shard.endsWith(".lmdb") ? `${shard}/data.mdb` : shard;
}

/** Gives `dataset` if each of its shards has the size that it was written with. */
export function checkShards(
  dataset: Dataset,
  place: string,
  sizeOf: (file: string) => number | null | undefined,
): Dataset {
  const damaged = dataset.splits.flatMap(({ shards }) =>
    shards.flatMap(({ name, bytes }) => (sizeOf(shardFile(name)) === bytes ? [] : name)),
  );
  if (damaged.length === 0) return dataset;
  throw new SkyliftError(
    "invalid",
    `In ${place}, these shards are missing or have changed size: ${formatList(damaged)}. Copy or pack it again.`,
  );
}
