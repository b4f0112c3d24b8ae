import { isUrl } from "../base/url.js";
import type { Task } from "./parse.js";
import type { Path } from "./problems.js";

/** An entry of `file_mounts` that involves a store. It has a `url` or a `name`. */
export interface WrittenMount {
  field: Path;
  destination: string;
  url?: string;
  name?: string;
  store?: string;
  /** Local paths to upload first. A list's go into the store under their own names. */
  sources: string[];
  isList: boolean;
  persistent: boolean;
  mode: "MOUNT" | "MOUNT_CACHED" | "COPY";
  readOnly: boolean;
  /** rclone's flags for MOUNT_CACHED, without their dashes. */
  tuning?: Record<string, string | number>;
}

/** Few large files are read in parallel chunks, and many small ones with little buffering. */
const presets = {
  MODEL: { vfs_read_chunk_streams: 16, vfs_read_chunk_size: "32M", transfers: 8 },
  DATASET: { buffer_size: "4M", transfers: 16 },
};

export function writtenMounts({ fields }: Task): WrittenMount[] {
  return Object.entries(fields.file_mounts ?? {}).flatMap(([destination, entry]): WrittenMount | [] => {
    if (typeof entry === "string" && !isUrl(entry)) return [];
    const { name, source, store, mode, persistent, type, config }: Exclude<typeof entry, string> =
      typeof entry === "string" ? { source: entry, mode: "COPY" } : entry;
    const { read_only, ...cache } = config?.mount_cached ?? {};
    const tuning = Object.entries({ ...(type && presets[type.startsWith("MODEL") ? "MODEL" : "DATASET"]), ...cache });
    const all = [source ?? []].flat();
    return {
      field: ["file_mounts", destination],
      destination: destination.replace(/(?<=.)\/+$/, ""),
      url: all.find(isUrl),
      name: name ?? undefined,
      store: store ?? undefined,
      sources: all.filter((path) => !isUrl(path)),
      isList: Array.isArray(source),
      persistent: persistent ?? true,
      mode: mode ?? "MOUNT",
      readOnly: config?.mount?.read_only ?? read_only ?? type?.endsWith("_RO") ?? false,
      tuning:
        mode === "MOUNT_CACHED"
          ? Object.fromEntries(tuning.map(([key, value]) => [key.replaceAll("_", "-"), value]))
          : undefined,
    };
  });
}
