import { constants, lstatSync, mkdirSync, readdirSync, readlinkSync, rmSync, type Stats } from "node:fs";
import { copyFile } from "node:fs/promises";
import { join } from "node:path";
import { errnoOf, SkyliftError, unlessMissing } from "../../base/errors.js";
import { removeTree } from "../../base/files.js";
import type { CheckpointEntry, NodeEntry } from "../../protocol/storage.js";
import type { RawPath } from "../../protocol/sync.js";
import { hashFile, stampOf } from "../../sync/content.js";
import { onDisk, toRaw, toText } from "../../sync/raw-path.js";
import { filesOf } from "./manifest.js";

/** A node's list of them must fit one message. */
const maxEntries = 30_000;
const fineTickMs = 20;
const coarseTickMs = 2000;

/** An entry with what tells, without reading it, that it has not changed. `recent` if the stamp alone cannot. */
export type Tracked = NodeEntry & { stamp: string; recent?: boolean };

/** Files, folders and links, each folder before what it holds. */
export function scan(folder: string): Map<RawPath, Stats> {
  const found = new Map<RawPath, Stats>();
  const visit = (parent: RawPath): void => {
    for (const name of unlessMissing(() => readdirSync(onDisk(toRaw(folder), parent), "latin1")) ?? []) {
      const path = parent === "" ? name : `${parent}/${name}`;
      const stats = lstatSync(onDisk(toRaw(folder), path), { throwIfNoEntry: false });
      if (!stats || !(stats.isFile() || stats.isDirectory() || stats.isSymbolicLink())) continue;
      if (found.set(path, stats).size > maxEntries) {
        throw new SkyliftError(
          "invalid",
          `A checkpoint holds at most ${maxEntries} files on each node. Pack the small ones into an archive.`,
        );
      }
      if (stats.isDirectory()) visit(path);
    }
  };
  visit("");
  return found;
}

export const stampFor = (stats: Stats): string => (stats.isDirectory() ? "folder" : stampOf(stats));

export function isUnchanged(found: Map<RawPath, Stats>, known: readonly Pick<Tracked, "path" | "stamp">[]): boolean {
  return (
    found.size === known.length &&
    known.every(({ path, stamp }) => found.has(path) && stampFor(found.get(path) as Stats) === stamp)
  );
}

/** A file could change again within the same tick of its file system's clock. */
function isRecent({ ctimeMs }: Stats, lookedAt: number): boolean {
  return lookedAt - ctimeMs < (ctimeMs % 1000 === 0 ? coarseTickMs : fineTickMs);
}

/** For what has just been restored, and that no program has been able to touch. */
export function track(folder: string, entries: readonly CheckpointEntry[]): Tracked[] {
  return entries.map((entry) => {
    const stats = lstatSync(onDisk(toRaw(folder), entry.path));
    return { ...entry, since: 0, stamp: stampFor(stats), recent: isRecent(stats, stats.ctimeMs + fineTickMs) };
  });
}

export class ChangedError extends SkyliftError {
  static override [Symbol.hasInstance] = Function.prototype[Symbol.hasInstance];

  constructor(path: RawPath) {
    super("conflict", `${toText(path)} changed while it was being read. Commit once every rank has finished writing.`);
  }
}

/**
 * Describes `folder`, and copies the files whose content `known` lacks into `spool`, named as their objects
 * will be. Of `known`'s objects, those that are "" are not in the store.
 */
export async function snapshot(
  folder: string,
  known: readonly Tracked[],
  spool: string,
  { number, prefix }: { number: number; prefix: string },
): Promise<Tracked[]> {
  const earlier = new Map(known.map((entry) => [entry.path, entry]));
  const objects = new Map(filesOf(known).flatMap(({ sha256, object }) => (object ? [[sha256, object] as const] : [])));
  await removeTree(spool);
  mkdirSync(spool, { recursive: true });
  const [lookedAt, found] = [Date.now(), scan(folder)];
  const entries: Tracked[] = [];
  for (const [path, stats] of found) {
    const [file, stamp, before] = [onDisk(toRaw(folder), path), stampFor(stats), earlier.get(path)];
    const same = before?.stamp === stamp ? before : undefined;
    const common = { path, stamp, since: same?.since ?? number };
    try {
      if (stats.isDirectory()) entries.push({ ...common, kind: "folder" });
      else if (stats.isSymbolicLink()) entries.push({ ...common, kind: "link", target: readlinkSync(file, "latin1") });
      else if (same?.kind === "file" && same.object && !same.recent) entries.push(same);
      else {
        const name = `${prefix}.${entries.length}`;
        const copied = copyFile(file, join(spool, name), constants.COPYFILE_FICLONE);
        const [hashed, copy] = await Promise.allSettled([hashFile(file, "hex"), copied]);
        if (copy.status === "rejected") throw copy.reason;
        if (hashed.status === "rejected") throw hashed.reason;
        const sha256 = hashed.value;
        if (objects.has(sha256)) rmSync(join(spool, name));
        else objects.set(sha256, name);
        const since = same?.kind === "file" && same.sha256 === sha256 ? same.since : number;
        const [object, recent] = [objects.get(sha256) ?? name, isRecent(stats, lookedAt)];
        entries.push({
          ...common,
          since,
          kind: "file",
          size: stats.size,
          mode: stats.mode & 0o777,
          sha256,
          object,
          recent,
        });
      }
    } catch (error) {
      if (errnoOf(error) === "ENOENT") throw new ChangedError(path);
      if (errnoOf(error) === "EACCES")
        throw new SkyliftError("denied", `${toText(path)} cannot be read. Change its mode.`);
      throw error;
    }
  }
  // Only now, so that the files are all from one moment.
  for (const { path, stamp } of entries) {
    const stats = unlessMissing(() => lstatSync(onDisk(toRaw(folder), path)));
    if (!stats || stampFor(stats) !== stamp) throw new ChangedError(path);
  }
  return entries;
}
