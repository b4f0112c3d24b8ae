// The built-in store: a folder for each name, on the server's disk.
import { closeSync, constants, fsync, lstatSync, mkdirSync, openSync, rmSync, write } from "node:fs";
import * as fs from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { promisify } from "node:util";
import { errnoOf, SkyliftError, unlessMissing } from "../base/errors.js";
import type { Handlers } from "../protocol/channel.js";
import type { FolderCalls, FolderEntry, Remote } from "../protocol/storage.js";

export const storedPieceBytes = 1024 * 1024;
const pageEntries = 10_000;
const draftLifeMs = 3_600_000;

export function builtInRoot(home: string, workspace = "default"): string {
  return join(home, "stores", workspace);
}

export function builtInRemote(root: string): Remote {
  return { settings: { type: "alias", remote: root }, advice: `Check the permissions of ${root}.` };
}

/** No store's name starts with a dot. */
export function draftsFolder(root: string): string {
  return join(root, ".drafts");
}

/** Those of writes that were cut off. */
export async function removeOldDrafts(root: string): Promise<void> {
  for (const name of await fs.readdir(draftsFolder(root)).catch(() => [])) {
    const file = join(draftsFolder(root), name);
    const stats = await fs.stat(file).catch(() => undefined);
    if (stats && Date.now() - stats.ctimeMs > draftLifeMs) await fs.rm(file, { force: true });
  }
}

export async function syncToDisk(path: string): Promise<void> {
  const handle = await fs.open(path, "r");
  await handle.sync().finally(() => handle.close());
}

/** Makes `folder` so that it, too, outlasts a power cut. */
export async function makeDurableFolder(folder: string): Promise<void> {
  const first = await fs.mkdir(folder, { recursive: true, mode: 0o700 });
  for (let made = folder; first && made.length >= first.length; made = dirname(made)) await syncToDisk(dirname(made));
}

/** The store below `root`. `allows` says whether the caller may read, or change, a path. */
export function folderHandlers(
  root: string,
  allows: (path: string, changes: boolean) => boolean = () => true,
): Handlers<FolderCalls> {
  /** A job on the server's own disk can leave links in a store, and none may lead a caller out of it. */
  const locate = (path: string, changes: boolean): string => {
    const names = path.split("/");
    if (!/^\w/.test(path) || names.some((name) => /^\.{0,2}$|\0/.test(name)) || !allows(path, changes)) {
      throw new SkyliftError("denied", `This task may not ${changes ? "change" : "read"} skylift://${path}.`);
    }
    let place = root;
    for (const name of names) {
      place = join(place, name);
      const stats = unlessMissing(() => lstatSync(place, { throwIfNoEntry: false }));
      if (stats?.isSymbolicLink()) throw new SkyliftError("denied", `skylift://${path} leads through a link.`);
    }
    return place;
  };
  const at = async <T>(path: string, changes: boolean, work: (place: string) => Promise<T>): Promise<T> => {
    try {
      return await work(locate(path, changes));
    } catch (error) {
      if (errnoOf(error) !== "ENOENT" && errnoOf(error) !== "ENOTDIR") throw error;
      throw new SkyliftError("not_found", `There is nothing at skylift://${path}.`);
    }
  };
  const entryAt = async (place: string): Promise<FolderEntry> => {
    const stats = await fs.lstat(place);
    return { name: basename(place), size: stats.isDirectory() ? null : stats.size, mtimeMs: stats.mtimeMs };
  };

  return {
    statStored: ({ path }) => at(path, false, entryAt),
    listStored: ({ path, after }) =>
      at(path, false, async (place) => {
        const names = (await fs.readdir(place, { withFileTypes: true }))
          .flatMap((entry) => (entry.name > after && (entry.isFile() || entry.isDirectory()) ? entry.name : []))
          .sort()
          .slice(0, pageEntries);
        return (await Promise.all(names.map((name) => entryAt(join(place, name)).catch(() => [])))).flat();
      }),
    readStored: ({ path, offset, length }) =>
      at(path, false, async (place) => {
        const handle = await fs.open(place, constants.O_RDONLY | constants.O_NONBLOCK);
        const buffer = Buffer.allocUnsafe(Math.min(length, storedPieceBytes));
        const { bytesRead } = await handle.read(buffer, 0, buffer.length, offset).finally(() => handle.close());
        return buffer.subarray(0, bytesRead);
      }),
    writeStored: ({ path, draft, offset, bytes, last }) =>
      at(path, true, async (place) => {
        const file = join(draftsFolder(root), draft.replace(/\W/g, ""));
        // Only what may take long goes to another thread, since each trip there costs more than these calls do.
        mkdirSync(draftsFolder(root), { recursive: true, mode: 0o700 });
        const fd = openSync(file, constants.O_WRONLY | constants.O_CREAT, 0o644);
        try {
          for (let done = 0; done < bytes.length; ) {
            done += (await promisify(write)(fd, bytes, done, bytes.length - done, offset + done)).bytesWritten;
          }
          if (last) await promisify(fsync)(fd);
        } catch (error) {
          rmSync(file, { force: true });
          throw error;
        } finally {
          closeSync(fd);
        }
        if (!last) return null;
        await makeDurableFolder(dirname(place));
        await fs.rename(file, place);
        await syncToDisk(dirname(place));
        return null;
      }),
    makeStoredFolder: ({ path }) => at(path, true, (place) => makeDurableFolder(place).then(() => null)),
    moveStored: ({ path, to }) =>
      at(path, true, async (place) => {
        await fs.rename(place, locate(to, true));
        return null;
      }),
    removeStored: ({ path }) =>
      at(path, true, (place) => fs.rm(place, { recursive: true, force: true }).then(() => null)),
  };
}
