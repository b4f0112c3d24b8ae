import * as z from "zod";
import { isUrl } from "../../base/url.js";
import { anyMap, count, labels, oneOf, refuse, size } from "./fields.js";

const bucketSchemes = ["skylift", "s3", "gs", "r2", "cos", "oci", "nebius", "cw", "vastdata", "hf", "http", "https"];

const sourcePath = z
  .string()
  .min(1)
  .superRefine((source, context) => {
    const scheme = source.split(":")[0]?.toLowerCase() ?? "";
    if (isUrl(source) && !bucketSchemes.includes(scheme)) {
      refuse(
        context,
        [],
        `has the unknown scheme "${scheme}". Use a local path or one of ${bucketSchemes.join(", ")}.`,
      );
    }
  });

const text = z.string();
const cacheConfig = z.strictObject({
  transfers: z.int().min(1),
  buffer_size: text,
  read_only: z.boolean(),
  vfs_cache_max_size: text,
  vfs_cache_max_age: text,
  vfs_read_ahead: text,
  vfs_read_chunk_size: text,
  vfs_read_chunk_streams: count,
  vfs_write_back: text,
});

const storageConfig = z.strictObject({
  mount: z.strictObject({ read_only: z.boolean(), hf_mount_args: z.array(text) }).partial(),
  mount_cached: cacheConfig.partial(),
  disk_size: size,
  disk_tier: text,
  storage_type: text,
  attach_mode: text,
});

const storage = z
  .strictObject({
    name: text.nullable(),
    source: z.union([sourcePath, z.array(sourcePath).min(1)]).nullable(),
    store: oneOf([
      "s3",
      "gcs",
      "azure",
      "r2",
      "ibm",
      "oci",
      "nebius",
      "coreweave",
      "vastdata",
      "hf",
      "volume",
      "skylift",
    ]).nullable(),
    mode: oneOf(["MOUNT", "COPY", "MOUNT_CACHED"]).nullable(),
    persistent: z.boolean().nullable(),
    type: oneOf(["MODEL_CHECKPOINT_RO", "MODEL_CHECKPOINT_RW", "DATASET_RO", "DATASET_RW"]),
    config: storageConfig.partial(),
  })
  .partial()
  .superRefine(({ name, source }, context) => {
    const sources = [source ?? []].flat();
    // An unset variable may yet turn out to be a URL.
    const local = sources.filter((path) => !isUrl(path) && !path.startsWith("$"));
    const named = name !== undefined && name !== null;
    if (!named && sources.length === 0) {
      refuse(context, [], 'has neither a name nor a source. Add "name: BUCKET" or "source: s3://BUCKET".');
    }
    if (!named && local.length > 0) {
      refuse(context, [], 'has a local source but no name. Add "name: BUCKET" for the bucket to upload to.');
    }
    if (named && sources.some(isUrl)) {
      refuse(context, ["name"], "cannot stand beside a source that is a URL. Remove the name.");
    }
    if (local.some((path) => path.endsWith("/"))) refuse(context, ["source"], 'must not end in "/". Remove the slash.');
  });

export const fileMountsSchema = z.record(z.string(), z.union([sourcePath, storage])).superRefine((mounts, context) => {
  for (const [destination, source] of Object.entries(mounts)) {
    if (destination.trim() === "") refuse(context, [destination], "has an empty destination. Name a path on the node.");
    if (typeof source === "string" && (destination.endsWith("/") || source.endsWith("/"))) {
      refuse(context, [destination], 'must not end in "/" on either side. Remove the slash.');
    }
  }
});

export const volumesSchema = z.record(
  z.string(),
  z.union([text, z.strictObject({ name: text, sub_path: text, size, type: text, labels, config: anyMap }).partial()]),
);
