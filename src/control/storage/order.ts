// A task's buckets and checkpoint: first checked as written, then given URLs and credentials.
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { basename, posix, resolve } from "node:path";
import { messageOf, SkyliftError } from "../../base/errors.js";
import { expandTilde } from "../../base/home.js";
import { isUrl } from "../../base/url.js";
import type { Remote } from "../../protocol/storage.js";
import type { Provider } from "../../providers/provider.js";
import type { BucketSpec, JobSpec, Owned } from "../../state/records.js";
import { namedBucketUrl, portableRemote } from "../../storage/portable.js";
import { bucketUrl, builtInPath, childUrl, parseStoreUrl } from "../../storage/url.js";
import { type WrittenMount, writtenMounts } from "../../task/buckets.js";
import type { Task } from "../../task/parse.js";
import { formatPath, type Path, type Problems } from "../../task/problems.js";
import { localSources, nodeWorkdir } from "../../task/sources.js";
import type { Context } from "../context.js";

const defaultKeep = 3;
const storeNames = ["s3", "gcs", "r2", "ibm", "azure", "skylift"];
const otherStore = "For another S3-compatible store, write s3:// or store: s3, and set AWS_ENDPOINT_URL.";

/** One spelling for each place on a node. */
export function canonical(destination: string): string {
  return posix
    .normalize(/^(\/|~(\/|$))/.test(destination) ? destination : `${nodeWorkdir}/${destination}`)
    .replace(/\/$/, "");
}

/** Gives the mounts with their local sources made absolute. */
export function checkMounts(task: Task, cwd: string, problems: Problems): WrittenMount[] {
  const mounts = writtenMounts(task);
  const destinations = [...mounts, ...localSources(task)].map(({ destination }) => canonical(destination));
  return mounts.map((mount, index) => {
    const { field, url, name, store, mode } = mount;
    const refuse = (path: Path, text: string): void =>
      problems.error(task.locate(path), `${formatPath(path)}: ${text}`);
    if (store !== undefined && !storeNames.includes(store))
      refuse([...field, "store"], `Skylift has no store ${store}. ${otherStore}`);
    try {
      parseStoreUrl(url ?? `skylift://${name}`);
    } catch (error) {
      const text = messageOf(error);
      refuse(
        field,
        url === undefined
          ? text.replace("skylift://", "")
          : `${text}${/^(?!http)/.test(url) && /not a bucket's URL/.test(text) ? ` ${otherStore}` : ""}`,
      );
    }
    if (url !== undefined && mount.isList)
      refuse([...field, "source"], "A list holds only local paths. Write the URL by itself.");
    const own = destinations[index] ?? "";
    if (mode !== "COPY" && `${nodeWorkdir}/`.startsWith(`${own}/`)) {
      refuse(field, "A mount there would hide the folder that the job starts in. Choose a path below it.");
    } else if (mode !== "COPY" && destinations.some((other, at) => at !== index && `${other}/`.startsWith(`${own}/`))) {
      refuse(field, "Another destination lies in this mount, and would be written into its store. Move that one out.");
    }
    const sources = mount.sources.map((path) => resolve(cwd, expandTilde(path)));
    for (const path of sources.filter((source) => !existsSync(source))) {
      refuse(
        [...field, "source"],
        `${path} does not exist. A relative path starts at the current folder, not at the task file.`,
      );
    }
    if (new Set(sources.map((path) => basename(path))).size < sources.length) {
      refuse(
        [...field, "source"],
        "Two of the paths end in the same name, so one would replace the other. Rename one.",
      );
    }
    return { ...mount, sources };
  });
}

export function checkCheckpoint({ fields: { checkpoint }, locate }: Task, problems: Problems): void {
  const { store, from } = typeof checkpoint === "object" ? checkpoint : {};
  for (const [key, text] of [
    ["store", store],
    ["from", isUrl(String(from)) ? String(from) : undefined],
  ] as const) {
    try {
      if (text !== undefined) parseStoreUrl(isUrl(text) ? text : `skylift://${text}`);
    } catch (error) {
      const cause = isUrl(text ?? "")
        ? messageOf(error)
        : `${text} is neither a bucket's URL nor a name for the built-in store, such as run-1.`;
      problems.error(locate(["checkpoint", key]), `checkpoint.${key}: ${cause}`);
    }
  }
}

export interface StorageRequest {
  caller: Owned;
  mounts: WrittenMount[];
  checkpoint: Task["fields"]["checkpoint"];
  /** The caller's variables that say how to reach stores. */
  env: Record<string, string>;
  provider: Pick<Provider, "objectStore"> | undefined;
  /** Names the job among all others, in letters, digits and "_.-/". */
  jobKey: string;
  /** The checkpoint store of the job that `from` names. */
  storeOfJob(job: string): Promise<string>;
}

/** `remotes` has the credentials for just the buckets that the task names. */
export async function resolveStorage(
  { store: state, installation }: Pick<Context, "store" | "installation">,
  { caller, mounts, checkpoint: written, env, provider, jobKey, storeOfJob }: StorageRequest,
): Promise<Pick<JobSpec, "buckets" | "checkpoint"> & { remotes?: Record<string, Remote> }> {
  // A node on a cloud must not depend on the server, which may be a closed laptop.
  const defaultStore = provider?.objectStore ?? "skylift";
  const urlOf = async (name: string, store?: string): Promise<string> => {
    const [bucket = "", ...key] = name.split("/");
    const made = store === undefined && (await state.stores(caller.workspace)).find((row) => row.name === bucket);
    return [made ? made.url : namedBucketUrl(store ?? defaultStore, bucket, env), ...key].join("/");
  };
  const buckets: BucketSpec[] = [];
  for (const { destination, url, name = "", store, sources, isList, persistent, mode, readOnly, tuning } of mounts) {
    const named = url === undefined ? { persistent, sources, isList } : undefined;
    buckets.push({
      destination,
      url: (url ?? (await urlOf(name, store))).replace(/\/$/, ""),
      mode,
      readOnly,
      tuning,
      named,
    });
  }

  let checkpoint: JobSpec["checkpoint"];
  if (written) {
    const {
      store,
      from,
      keep = defaultKeep,
      auto,
    } = written === true ? ({} as Exclude<typeof written, true>) : written;
    const home = defaultStore === "skylift" ? "checkpoints" : `skylift-${installation}/checkpoints`;
    const isNamed = !isUrl(store ?? "");
    checkpoint = {
      store: (isNamed ? await urlOf(store ?? childUrl(home, jobKey)) : (store ?? "")).replace(/\/$/, ""),
      from:
        from === undefined
          ? undefined
          : isUrl(String(from))
            ? String(from).replace(/\/$/, "")
            : await storeOfJob(String(from)),
      keep,
      autoMs: auto,
      writer: jobKey.replace(/[^a-z\d]/gi, "_").slice(-40),
      attempt: 1,
      isNamed,
    };
  }

  const remotes: Record<string, Remote> = {};
  for (const url of [...buckets.map((bucket) => bucket.url), checkpoint?.store, checkpoint?.from]) {
    if (url !== undefined && !builtInPath(url))
      remotes[bucketUrl(url)] ??= await portableRemote(parseStoreUrl(url), env, homedir());
  }
  return {
    buckets: buckets.length > 0 ? buckets : undefined,
    checkpoint,
    remotes: Object.keys(remotes).length > 0 ? remotes : undefined,
  };
}

export function noSuchSource(job: string, hint: string): SkyliftError {
  return new SkyliftError("invalid", `checkpoint.from: there is no job ${job} with a checkpoint store. ${hint}`);
}
