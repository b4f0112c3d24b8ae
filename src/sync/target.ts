import * as fs from "node:fs";
import { errnoOf, SkyliftError } from "../base/errors.js";
import { Mutex } from "../base/signal.js";
import type { RawPath, SyncEntry, SyncPiece, SyncTarget, SyncWant } from "../protocol/sync.js";
import { hashFile, stampOf } from "./content.js";
import { type Ledger, readLedger, writeLedger } from "./ledger.js";
import { onDisk, parentOf, toRaw, toText } from "./raw-path.js";

/** Makes a place on this machine match what a source offers, and leaves alone what others put there. */
export class DiskTarget implements SyncTarget {
  private readonly root: RawPath;
  private readonly mutex = new Mutex();
  private readonly ledger: Ledger;
  private dirty = false;
  private readonly offered = new Set<RawPath>();
  /** The folders of this sync, and whether each is new and so known to be empty. */
  private readonly folders = new Map<RawPath, boolean>();
  private readonly lockedFolders: SyncEntry[] = [];
  private readonly wanted = new Map<RawPath, { entry: SyncEntry; replaces: boolean }>();
  private writing: { fd: number; file: string | Buffer } | undefined;

  /**
   * `ledgerFile` remembers what was put here. Without one, nothing is ever removed.
   * At and below the paths in `mounts`, nothing is written or removed.
   */
  constructor(
    root: string,
    private readonly ledgerFile?: string,
    private readonly mounts: RawPath[] = [],
  ) {
    this.root = toRaw(root);
    this.ledger = ledgerFile ? readLedger(ledgerFile) : new Map();
  }

  offer(entries: SyncEntry[]): Promise<SyncWant[]> {
    return this.mutex.run(async () => {
      const wants: SyncWant[] = [];
      for (const [index, entry] of entries.entries()) {
        const [path, kind, , size, , stamp] = entry;
        if (this.isMounted(path)) continue;
        this.admit(path);
        const file = onDisk(this.root, path);
        const known = path !== "" && this.folders.get(parentOf(path));
        const stats = known ? undefined : fs.lstatSync(file, { throwIfNoEntry: false });
        if (kind === "folder") this.makeFolder(entry, file, stats);
        else if (kind === "link") this.makeLink(entry, file, stats);
        else if (!stats || stamp === "" || this.ledger.get(path) !== `${stamp} ${stampOf(stats)}`) {
          if (stats?.isDirectory()) this.clearFolder(path, file);
          const comparable = stats?.isFile() && stats.size === size && stats.mode & 0o400;
          this.wanted.set(path, { entry, replaces: stats !== undefined });
          wants.push([index, comparable ? await hashFile(file) : null]);
        }
      }
      return wants;
    });
  }

  write(pieces: SyncPiece[]): Promise<void> {
    return this.mutex.run(async () => {
      for (const piece of pieces) this.writePiece(piece);
    });
  }

  finish(): Promise<void> {
    return this.mutex.run(async () => {
      const stale = [...this.ledger.keys()].filter((path) => !this.offered.has(path));
      for (const path of stale.sort().reverse()) this.removeStale(path);
      for (const [path, , mode] of this.lockedFolders.reverse()) fs.chmodSync(onDisk(this.root, path), mode);
      this.save();
    });
  }

  /** Ends the sync, finished or not. */
  close(): Promise<void> {
    return this.mutex.run(async () => {
      if (this.writing) {
        fs.closeSync(this.writing.fd);
        fs.rmSync(this.writing.file, { force: true });
        this.writing = undefined;
      }
      this.save();
    });
  }

  private isMounted(path: RawPath): boolean {
    return this.mounts.some((mount) => `${path}/`.startsWith(`${mount}/`));
  }

  /** Each path must come once, and lie in a folder of this sync, so that none leads outside or through a link. */
  private admit(path: RawPath): void {
    const inside = path === "" || (this.folders.has(parentOf(path)) && !/(^|\/)\.{0,2}$|^\/|\0/.test(path));
    if (!inside || this.offered.has(path)) {
      throw new SkyliftError("invalid", `Refusing to write ${JSON.stringify(toText(path))}, which is out of place.`);
    }
    this.offered.add(path);
  }

  private makeFolder(entry: SyncEntry, file: string | Buffer, stats: fs.Stats | undefined): void {
    const [path, , mode] = entry;
    const exists = stats?.isDirectory() === true;
    if (stats && !exists) fs.unlinkSync(file);
    if (!exists) fs.mkdirSync(file);
    // A read-only folder gets its mode once it has been filled.
    if (!exists || (stats.mode & 0o777) !== (mode | 0o700)) fs.chmodSync(file, mode | 0o700);
    if ((mode & 0o700) !== 0o700) this.lockedFolders.push(entry);
    this.folders.set(path, !exists);
    this.record(path, "folder");
  }

  private makeLink([path, , , , , target]: SyncEntry, file: string | Buffer, stats: fs.Stats | undefined): void {
    if (!stats?.isSymbolicLink() || fs.readlinkSync(file, "latin1") !== target) {
      if (stats?.isDirectory()) this.clearFolder(path, file);
      else if (stats) fs.unlinkSync(file);
      fs.symlinkSync(onDisk(target), file);
    }
    this.record(path, "link");
  }

  /** Makes way for a file or link, unless the folder holds something that no sync put there. */
  private clearFolder(path: RawPath, file: string | Buffer): void {
    const inside = [...this.ledger.keys()].filter(
      (other) => other !== path && (path === "" || other.startsWith(`${path}/`)),
    );
    for (const other of inside.sort().reverse()) this.removeStale(other);
    if (fs.readdirSync(file).length > 0) {
      throw new SkyliftError(
        "conflict",
        `Cannot copy a file to ${file}: a folder with other files is there. Move it, or choose another destination.`,
      );
    }
    fs.rmdirSync(file);
  }

  private writePiece([path, bytes, last]: SyncPiece): void {
    const wanted = this.wanted.get(path);
    if (!wanted) {
      throw new SkyliftError("invalid", `Got content for ${JSON.stringify(toText(path))}, which was not asked for.`);
    }
    const [, , mode, , mtimeMs, stamp] = wanted.entry;
    const file = onDisk(this.root, path);
    if (bytes === null) fs.chmodSync(file, mode);
    else {
      // A running job may have the old file open, so a replacement is swapped in whole.
      if (!this.writing) {
        const draft = wanted.replaces
          ? onDisk(parentOf(path === "" ? this.root : `${this.root}/${path}`), ".skylift.part")
          : file;
        if (wanted.replaces) fs.rmSync(draft, { force: true });
        this.writing = { fd: fs.openSync(draft, "wx", mode), file: draft };
      }
      const { fd, file: draft } = this.writing;
      for (let at = 0; at < bytes.length; ) at += fs.writeSync(fd, bytes, at);
      if (!last) return;
      fs.futimesSync(fd, mtimeMs / 1000, mtimeMs / 1000);
      fs.closeSync(fd);
      this.writing = undefined;
      if (wanted.replaces) fs.renameSync(draft, file);
    }
    let stats = fs.lstatSync(file);
    if ((stats.mode & 0o777) !== mode) {
      fs.chmodSync(file, mode);
      stats = fs.lstatSync(file);
    }
    this.wanted.delete(path);
    this.record(path, `${stamp} ${stampOf(stats)}`);
  }

  private removeStale(path: RawPath): void {
    const wasFolder = this.ledger.get(path) === "folder";
    this.ledger.delete(path);
    this.dirty = true;
    if (this.isMounted(path)) return;
    try {
      // A job may have put a link where a folder was, and what lies behind it is not ours.
      for (let folder = parentOf(path); folder !== "" && !this.folders.has(folder); folder = parentOf(folder)) {
        const stats = fs.lstatSync(onDisk(this.root, folder));
        if (!stats.isDirectory()) return;
        if ((stats.mode & 0o700) !== 0o700) fs.chmodSync(onDisk(this.root, folder), stats.mode | 0o700);
      }
      (wasFolder ? fs.rmdirSync : fs.unlinkSync)(onDisk(this.root, path));
    } catch (error) {
      // It is gone already, or a job has made it its own.
      if (!["ENOENT", "ENOTDIR", "ENOTEMPTY", "EISDIR", "EPERM"].includes(errnoOf(error) ?? "")) throw error;
    }
  }

  private record(path: RawPath, value: string): void {
    if (!this.ledgerFile || this.ledger.get(path) === value) return;
    this.ledger.set(path, value);
    this.dirty = true;
  }

  private save(): void {
    if (this.dirty && this.ledgerFile) writeLedger(this.ledgerFile, this.ledger);
    this.dirty = false;
  }
}
