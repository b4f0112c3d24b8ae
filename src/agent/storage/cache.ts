import * as fs from "node:fs";
import { join } from "node:path";
import { unlessMissing } from "../../base/errors.js";

const maxIdleMs = 14 * 86_400_000;
/** What only the cache holds is dropped to keep this much of the disk free. */
const freeShare = 0.2;

/**
 * Objects that a machine has downloaded, by content, for all of an account's clusters. An entry is a second name
 * for the first copy, so it costs no time or room while that copy lasts. Its name ends in its modification time,
 * which shows whether a job has changed it since.
 */
export class ObjectCache {
  private readonly names = new Map<string, string>();

  constructor(private readonly folder: string) {
    fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
    for (const name of fs.readdirSync(folder)) this.names.set(name.slice(0, name.lastIndexOf(".")), name);
  }

  /** Puts the content at `file`, if the cache has it. */
  async take(key: string, size: number, file: string): Promise<boolean> {
    const name = this.names.get(key);
    if (name === undefined) return false;
    const entry = join(this.folder, name);
    const intact = (): fs.Stats | undefined => {
      const stats = fs.statSync(entry, { throwIfNoEntry: false });
      return stats?.size === size && name === nameOf(key, stats) ? stats : undefined;
    };
    try {
      // Two clusters never share a file, since one might write to it.
      if (intact()?.nlink === 1) {
        fs.linkSync(entry, file);
        if (intact()?.nlink === 2) return true;
        fs.unlinkSync(file);
      }
      if (intact()) await fs.promises.copyFile(entry, file, fs.constants.COPYFILE_FICLONE);
      if (intact()) return true;
    } catch {
      // Another cluster has dropped the entry.
    }
    for (const path of [file, entry]) fs.rmSync(path, { force: true });
    this.names.delete(key);
    return false;
  }

  add(key: string, file: string, stats: fs.Stats): void {
    try {
      if (!this.names.has(key)) fs.linkSync(file, join(this.folder, nameOf(key, stats)));
      this.names.set(key, nameOf(key, stats));
    } catch {
      // On a file system without hard links, nothing is cached.
    }
  }

  /** Before `bytes` are downloaded. Drops the entries that have long been unused, and the oldest if room is short. */
  makeRoom(bytes: number): void {
    const { bavail, blocks, bsize } = fs.statfsSync(this.folder);
    let lacking = bytes + (blocks * freeShare - bavail) * bsize;
    const unused = [...this.names].flatMap(([key, name]) => {
      const stats = unlessMissing(() => fs.statSync(join(this.folder, name)));
      // Losing its other name changed its ctime.
      return stats?.nlink === 1 ? { key, name, size: stats.size, since: stats.ctimeMs } : [];
    });
    for (const { key, name, size, since } of unused.sort((a, b) => a.since - b.since)) {
      if (lacking <= 0 && Date.now() - since < maxIdleMs) return;
      fs.rmSync(join(this.folder, name), { force: true });
      this.names.delete(key);
      lacking -= size;
    }
  }
}

const nameOf = (key: string, { mtimeMs }: fs.Stats): string => `${key}.${Math.round(mtimeMs * 1000)}`;
