import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import { SkyliftError, unlessMissing } from "../../base/errors.js";
import type { Mount } from "../../protocol/storage.js";
import { type Buckets, type Listed, nothingAt, parallelArgs } from "../../storage/buckets.js";
import type { RunOptions } from "../../storage/rclone.js";
import { readLedger, writeLedger } from "../../sync/ledger.js";
import { parentOf } from "../../sync/raw-path.js";
import type { ObjectCache } from "./cache.js";

interface Wanted {
  /** Below the destination, or "" for an object that is the destination. */
  path: string;
  key: string;
  size: number;
  modifiedAt: number;
}

const stampOf = ({ size, mtimeMs }: fs.Stats): string => `${size}:${mtimeMs}`;

/** An object with no hash is known by its place and time instead. */
function describe(url: string, { Path, Size, ModTime, Hashes }: Listed): Wanted {
  const content = /^[\da-f]{32}$/.test(Hashes?.md5 ?? "")
    ? Hashes?.md5
    : createHash("sha256")
        .update(JSON.stringify([url, Path, ModTime]))
        .digest("hex");
  return { path: Path, key: `${content}-${Size}`, size: Size, modifiedAt: Date.parse(ModTime) };
}

/** COPY: makes `place` hold what is at a URL, fetching only what neither it nor the cache has. */
export async function fill(
  buckets: Buckets,
  { url }: Mount,
  { place, ledgerFile, cache }: { place: string; ledgerFile: string; cache: ObjectCache },
  options: RunOptions,
): Promise<{ fetched: number; total: number }> {
  const store = buckets.place(url);
  const objects: Wanted[] = [];
  for await (const entry of buckets.listed(store, ["--recursive", "--files-only", "--hash-type=md5"], options)) {
    if (!/(^|\/)\.{0,2}(\/|$)/.test(entry.Path)) objects.push(describe(url, entry));
  }
  const [only] = objects;
  const mayBeObject = objects.length === 1 && `/${store.key}`.endsWith(`/${only?.path}`);
  const isObject = mayBeObject && (await buckets.kindOf(url, options)) === "object";
  if (only && isObject) only.path = "";
  if (!only && store.key !== "") throw nothingAt(url);

  const ledger = readLedger(ledgerFile);
  const folders = new Set<string>();
  /** Never through a link that a job has left. */
  const isOwnFolder = (path: string, make: boolean): boolean => {
    if (folders.has(path)) return true;
    if (path !== "" && !isOwnFolder(parentOf(path), make)) return false;
    const stats = fs.lstatSync(join(place, path), { throwIfNoEntry: false });
    if (!stats?.isDirectory() && !make) return false;
    if (stats && !stats.isDirectory()) fs.unlinkSync(join(place, path));
    if (!stats?.isDirectory()) fs.mkdirSync(join(place, path));
    folders.add(path);
    return true;
  };
  const listed = new Set(objects.map(({ path }) => path));
  for (const path of [...ledger.keys()].filter((other) => !listed.has(other))) {
    const stats = isOwnFolder(parentOf(path), false) && fs.lstatSync(join(place, path), { throwIfNoEntry: false });
    if (stats && !stats.isDirectory()) fs.unlinkSync(join(place, path));
    ledger.delete(path);
  }
  if (!isObject) isOwnFolder("", true);

  const missing: Wanted[] = [];
  for (const object of objects) {
    const { path, key, size } = object;
    const file = join(place, path);
    if (!isObject) isOwnFolder(parentOf(path), true);
    const stats = fs.lstatSync(file, { throwIfNoEntry: false });
    if (stats && ledger.get(path) === `${key} ${stampOf(stats)}`) continue;
    if (stats?.isDirectory()) removeEmptyFolder(file);
    else if (stats) fs.unlinkSync(file);
    if (await cache.take(key, size, file)) ledger.set(path, `${key} ${stampOf(fs.statSync(file))}`);
    else missing.push(object);
  }

  const sizeOf = (some: Wanted[]): number => some.reduce((sum, { size }) => sum + size, 0);
  try {
    if (missing.length > 0) {
      cache.makeRoom(sizeOf(missing));
      const args = [isObject ? "copyto" : "copy", "--ignore-existing", "--fast-list", ...parallelArgs];
      await buckets.run({ action: `copy ${url}`, args, places: [store, place], readsFirst: true }, options);
    }
  } finally {
    for (const { path, key, size, modifiedAt } of missing) {
      const stats = unlessMissing(() => fs.statSync(join(place, path)));
      // Otherwise it was replaced after the listing, and is not what the key says.
      const isAsListed = stats?.size === size && stats.mtimeMs < modifiedAt + 1000;
      ledger.set(path, isAsListed ? `${key} ${stampOf(stats)}` : "");
      if (isAsListed) cache.add(key, join(place, path), stats);
    }
    writeLedger(ledgerFile, ledger);
  }
  return { fetched: sizeOf(missing), total: sizeOf(objects) };
}

function removeEmptyFolder(folder: string): void {
  try {
    fs.rmdirSync(folder);
  } catch {
    throw new SkyliftError(
      "conflict",
      `Cannot copy a file to ${folder}: a folder with files is there. Move it, or choose another destination.`,
    );
  }
}
