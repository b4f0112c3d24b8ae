import { closeSync, lstatSync, openSync, readdirSync, readlinkSync, readSync, statSync } from "node:fs";
import { setImmediate } from "node:timers/promises";
import { errnoOf, messageOf, SkyliftError, unlessMissing } from "../base/errors.js";
import type { RawPath, SyncBatch, SyncEntry, SyncPiece, SyncSource } from "../protocol/sync.js";
import { hashFile, pieceBytes, stampOf } from "./content.js";
import { onDisk, toText } from "./raw-path.js";

export interface Filter {
  /** Called with a folder's names before any of them is asked about. */
  enter(folder: RawPath, names: string[]): void;
  admits(path: RawPath, name: string, isFolder: boolean): boolean;
}

const batchEntries = 500;
const maxEntries = 1_000_000;
// A file written this recently could change again without its times moving.
const settleMs = 2000;

/** Offers a file or a folder of this machine. Links inside a folder are sent as links. */
export class DiskSource implements SyncSource {
  private readonly entries = this.walk();
  private count = 0;
  private readonly wanted: [SyncEntry, string | null][] = [];
  private reading: { fd: number; path: RawPath; left: number } | undefined;

  constructor(
    private readonly root: RawPath,
    readonly filter?: Filter,
  ) {}

  async list(): Promise<SyncBatch> {
    await setImmediate();
    const entries: SyncEntry[] = [];
    try {
      while (entries.length < batchEntries) {
        const next = this.entries.next();
        if (next.done) return { entries, done: true };
        entries.push(next.value);
      }
    } catch (error) {
      throw unreadable(error);
    }
    this.count += entries.length;
    if (this.count > maxEntries) {
      throw new SkyliftError(
        "invalid",
        `${toText(this.root)} holds over ${maxEntries} files. Leave some out with .skyignore, or pack them.`,
      );
    }
    return { entries, done: false };
  }

  async read(wants: [SyncEntry, string | null][]): Promise<SyncPiece[]> {
    this.wanted.push(...wants);
    await setImmediate();
    const pieces: SyncPiece[] = [];
    const buffer = Buffer.allocUnsafe(this.reading || this.wanted.length > 0 ? pieceBytes : 0);
    try {
      for (let used = 0; used < buffer.length; ) {
        if (!this.reading) {
          const [entry, hash] = this.wanted.shift() ?? [];
          if (!entry) break;
          const file = onDisk(this.root, entry[0]);
          if (hash !== null && hash === (await hashFile(file))) {
            pieces.push([entry[0], null, true]);
            continue;
          }
          // A file that is deleted meanwhile, such as an editor's, is not worth failing for.
          const fd = unlessMissing(() => openSync(file, "r"));
          if (fd === undefined) continue;
          this.reading = { fd, path: entry[0], left: entry[3] };
        }
        const { fd, path, left } = this.reading;
        const count = readSync(fd, buffer, used, Math.min(left, buffer.length - used), null);
        const last = count === left || count === 0;
        pieces.push([path, buffer.subarray(used, used + count), last]);
        used += count;
        this.reading.left -= count;
        if (last) this.close();
      }
    } catch (error) {
      throw unreadable(error);
    }
    return pieces;
  }

  close(): void {
    if (this.reading) closeSync(this.reading.fd);
    this.reading = undefined;
  }

  private *walk(): Generator<SyncEntry> {
    const settledBefore = Date.now() - settleMs;
    const paths: RawPath[] = [""];
    for (let path = paths.pop(); path !== undefined; path = paths.pop()) {
      const file = onDisk(this.root, path);
      const stats = path === "" ? statSync(file) : lstatSync(file, { throwIfNoEntry: false });
      if (!stats) continue;
      const isFolder = stats.isDirectory();
      if (path !== "" && this.filter?.admits(path, path.slice(path.lastIndexOf("/") + 1), isFolder) === false) continue;
      const mode = stats.mode & 0o777;
      if (stats.isFile()) {
        yield [path, "file", mode, stats.size, stats.mtimeMs, stats.ctimeMs < settledBefore ? stampOf(stats) : ""];
      } else if (stats.isSymbolicLink()) yield [path, "link", 0, 0, 0, readlinkSync(file, "latin1")];
      else if (isFolder) {
        yield [path, "folder", mode, 0, 0, ""];
        const names = unlessMissing(() => readdirSync(file, "latin1")) ?? [];
        this.filter?.enter(path, names);
        for (const name of names.reverse()) paths.push(path === "" ? name : `${path}/${name}`);
      }
    }
  }
}

function unreadable(error: unknown): SkyliftError {
  const { path } = error as NodeJS.ErrnoException;
  if (errnoOf(error) !== "EACCES") {
    return new SkyliftError("invalid", `Cannot read the files to copy: ${messageOf(error)}`);
  }
  return new SkyliftError(
    "invalid",
    `Cannot read ${path}: permission denied. Change its mode, or list it in .skyignore.`,
  );
}
