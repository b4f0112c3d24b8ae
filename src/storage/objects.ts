import { createReadStream, createWriteStream } from "node:fs";
import { link, readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { SkyliftError } from "../base/errors.js";
import { inParallel } from "../base/parallel.js";
import { type Caller, callerOf } from "../protocol/channel.js";
import type { FolderCalls } from "../protocol/storage.js";
import { type Buckets, parallelArgs } from "./buckets.js";
import { folderHandlers, makeDurableFolder, storedPieceBytes, syncToDisk } from "./folder.js";
import { FolderClient } from "./folder-client.js";
import { builtInPath, childUrl } from "./url.js";

/** What checkpoints need of a store. Paths are below `url`, in plain ASCII. An object appears whole or not at all. */
export interface Objects {
  readonly url: string;
  /** The size of each object in a folder, by name. */
  list(folder: string): Promise<Map<string, number>>;
  /** Undefined if it is missing. */
  getText(path: string): Promise<string | undefined>;
  putText(path: string, text: string): Promise<void>;
  remove(paths: string[]): Promise<void>;
  /** Every file of the local folder `from`. They must never change afterwards. */
  upload(from: string, folder: string): Promise<void>;
  /** Passes over those that are missing. */
  download(folder: string, names: string[], to: string): Promise<void>;
}

export type Way = { buckets: Buckets } | { folder: string } | { call: Caller<FolderCalls> };

export function openObjects(url: string, way: Way, signal?: AbortSignal): Objects {
  if ("buckets" in way) return bucketObjects(url, way.buckets, signal);
  const call = "call" in way ? way.call : callerOf<FolderCalls>(folderHandlers(way.folder));
  return folderObjects(url, new FolderClient(call), "folder" in way ? way.folder : undefined);
}

function unlessNotFound(error: unknown): undefined {
  if (error instanceof SkyliftError && error.code === "not_found") return undefined;
  throw error;
}

function bucketObjects(url: string, buckets: Buckets, signal?: AbortSignal): Objects {
  const place = (path: string) => buckets.place(childUrl(url, path));
  const named = (names: string[]) => ({ args: ["--files-from-raw=-", ...parallelArgs], input: names.join("\n") });
  // The manifest has a better hash, and working out an MD5 first would read each large file twice.
  const writeArgs = ["--no-check-dest", "--s3-disable-checksum", "--azureblob-disable-checksum", ...parallelArgs];
  const [reading, writing] = [`read ${url}`, `write to ${url}`];
  return {
    url,
    async list(folder) {
      const sizes = new Map<string, number>();
      for await (const { Path, Size } of buckets.listed(place(`${folder}/`), ["--files-only"], { signal })) {
        sizes.set(Path, Size);
      }
      return sizes;
    },
    async getText(path) {
      const lines: string[] = [];
      const command = { action: reading, args: ["cat"], places: [place(path)], readsFirst: true };
      const read = async (): Promise<string | undefined> => {
        for await (const line of buckets.lines(command, { signal })) lines.push(line);
        return lines.length > 0 ? lines.join("\n") : undefined;
      };
      return read().catch(unlessNotFound);
    },
    putText: (path, input) =>
      buckets.run(
        // Below the cutoff, a failed request can be tried again.
        { action: writing, args: ["rcat", "--streaming-upload-cutoff=64M"], places: [place(path)], input },
        { signal },
      ),
    async remove(paths) {
      if (paths.length === 0) return;
      const { args, input } = named(paths);
      await buckets.run({ action: writing, args: ["delete", ...args], places: [place("")], input }, { signal });
    },
    async upload(from, folder) {
      if ((await readdir(from)).length === 0) return;
      await buckets.run(
        { action: writing, args: ["copy", ...writeArgs], places: [from, place(`${folder}/`)] },
        { signal },
      );
    },
    async download(folder, names, to) {
      if (names.length === 0) return;
      const { args, input } = named(names);
      const all = ["copy", "--no-check-dest", "--ignore-checksum", ...args];
      await buckets.run(
        { action: reading, args: all, places: [place(`${folder}/`), to], input, readsFirst: true },
        { signal },
      );
    },
  };
}

const parallelFiles = 4;

/** With `root`, the store is on this disk. */
function folderObjects(url: string, client: FolderClient, root?: string): Objects {
  const stored = (path: string): string => `${builtInPath(url)}/${path}`;
  const sizeOf = async (path: string): Promise<number | undefined> =>
    (await client.call("statStored", { path: stored(path) }).catch(unlessNotFound))?.size ?? undefined;
  /** Saves a copy where the two are on one file system. */
  const linkIn = async (file: string, path: string): Promise<boolean> => {
    if (root === undefined) return false;
    const target = join(root, stored(path));
    await rm(target, { force: true });
    await syncToDisk(file);
    return link(file, target).then(
      () => true,
      () => false,
    );
  };
  return {
    url,
    async list(folder) {
      const sizes = new Map<string, number>();
      const read = async (): Promise<void> => {
        for await (const { name, size } of client.list(stored(folder))) if (size !== null) sizes.set(name, size);
      };
      await read().catch(unlessNotFound);
      return sizes;
    },
    async getText(path) {
      const size = await sizeOf(path);
      const chunks: Uint8Array[] = [];
      for await (const chunk of client.read(stored(path), 0, size ?? 0)) chunks.push(chunk);
      return size === undefined ? undefined : Buffer.concat(chunks).toString();
    },
    putText: (path, text) => client.write(stored(path), [Buffer.from(text)]),
    remove: (paths) => inParallel(paths, parallelFiles, (path) => client.call("removeStored", { path: stored(path) })),
    async upload(from, folder) {
      if (root !== undefined) await makeDurableFolder(join(root, stored(folder)));
      await inParallel(await readdir(from), parallelFiles, async (name) => {
        const [file, path] = [join(from, name), `${folder}/${name}`];
        if (await linkIn(file, path)) return;
        await client.write(stored(path), createReadStream(file, { highWaterMark: storedPieceBytes }));
      });
      if (root !== undefined) await syncToDisk(join(root, stored(folder)));
    },
    download: (folder, names, to) =>
      inParallel(names, parallelFiles, async (name) => {
        const size = await sizeOf(`${folder}/${name}`);
        if (size === undefined) return;
        await pipeline(client.read(stored(`${folder}/${name}`), 0, size), createWriteStream(join(to, name)));
      }),
  };
}
