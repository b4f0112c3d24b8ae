import { execFile, execFileSync, spawn } from "node:child_process";
import { closeSync, mkdirSync, openSync, readdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { join, relative } from "node:path";
import { json } from "node:stream/consumers";
import { sleep } from "../../base/clock.js";
import { readAt, tryStat } from "../../base/disk.js";
import { SkyliftError, unlessMissing } from "../../base/errors.js";
import { removeTree } from "../../base/files.js";
import { translateFailure } from "../../storage/failures.js";
import { invocation, type Place, type Program, parseLog } from "../../storage/rclone.js";
import { post } from "../http.js";
import { isRunning, signal } from "../processes.js";
import { program } from "../programs.js";

const mountTimeoutMs = 60_000;
// A file's release reaches rclone just after close() has returned.
const releaseMs = 50;
const queueingMs = 1000;
const emptyFilesMs = 5000;
const patienceMs = 60_000;
const retryMs = 2000;
const logTailBytes = 256 * 1024;

interface Upload {
  id: number;
  name: string;
  tries: number;
  uploading: boolean;
}

/** From the system's table, since looking at a mount can block. */
function isMounted(place: string): boolean {
  if (process.platform !== "linux") return execFileSync("mount", { encoding: "utf8" }).includes(` on ${place} (`);
  const escaped = place.replace(/[ \t\n\\]/g, (char) => `\\${char.charCodeAt(0).toString(8).padStart(3, "0")}`);
  return readFileSync("/proc/self/mounts", "utf8").includes(` ${escaped} fuse`);
}

/** An rclone that serves a store at `place`. It outlives the agent, and keeps its log and cache in `dir`. */
export class Fuse {
  constructor(
    private readonly dir: string,
    private readonly place: string,
    /** Such as "s3://b at /data". */
    private readonly name: string,
    private readonly advice: string,
  ) {}

  /** Short, since a socket's path is limited to about 100 bytes. The agent and rclone both work in the node's folder. */
  private get socket(): string {
    return relative(process.cwd(), join(this.dir, "rc.sock"));
  }

  /** Gives the process's id. */
  async start(rclone: Program, store: Place, flags: string[]): Promise<number> {
    const folders = ["vfs", "vfsMeta"].map((name) => join(this.dir, "cache", name));
    const names = (): string[] => unlessMissing(() => readdirSync(folders[1] as string)) ?? [];
    if (this.unsaved().length === 0) await removeTree(join(this.dir, "cache"));
    const [old] = names();
    const pid = await this.spawn(rclone, store, flags);
    const fresh = names().find((name) => name !== old);
    if (old === undefined || fresh === undefined) return pid;
    // rclone names its cache after a hash of the credentials, and would overlook the files left under the old ones.
    await this.stop(pid);
    for (const folder of folders) {
      await removeTree(join(folder, fresh));
      renameSync(join(folder, old), join(folder, fresh));
    }
    return this.spawn(rclone, store, flags);
  }

  private async spawn(rclone: Program, store: Place, flags: string[]): Promise<number> {
    const cache = join(this.dir, "cache");
    mkdirSync(this.place, { recursive: true });
    mkdirSync(cache, { recursive: true });
    rmSync(this.socket, { force: true });
    const own = [
      ...[`--cache-dir=${cache}`, "--rc", "--rc-no-auth", `--rc-addr=unix://${this.socket}`],
      ...[`--log-file=${join(this.dir, "log")}`, "--log-file-max-size=10M", "--log-file-max-backups=1"],
    ];
    const { args, env } = invocation({ args: ["mount", ...own, ...flags], places: [store, this.place] }, rclone.env);
    const [startedAt, stderr] = [Date.now(), openSync(join(this.dir, "stderr"), "w")];
    const child = spawn(rclone.file, args, { env, detached: true, stdio: ["ignore", "ignore", stderr] });
    closeSync(stderr);
    let ended = false;
    for (const event of ["error", "exit"]) child.on(event, () => (ended = true));
    child.unref();
    while (!ended && Date.now() < startedAt + mountTimeoutMs) {
      if (isMounted(this.place)) return child.pid as number;
      await sleep(10);
    }
    child.kill("SIGKILL");
    const complaints = this.complaints(startedAt);
    const refusal = complaints.find((text) => /fusermount|FUSE/.test(text));
    // The server takes this code to mean that the node has no FUSE after all.
    if (refusal) throw new SkyliftError("no_capacity", `the system refused to mount (${refusal.trim().slice(0, 200)})`);
    throw translateFailure(`mount ${this.name}`, complaints, this.advice);
  }

  isServedBy(pid: number): boolean {
    return isRunning(pid, this.place);
  }

  async stop(pid: number | undefined): Promise<void> {
    const [file, flag] = process.platform === "linux" ? [program("fusermount3"), "-uz"] : ["umount", "-f"];
    if (isMounted(this.place)) await new Promise((resolve) => execFile(file, [flag, this.place], resolve));
    while (pid !== undefined && this.isServedBy(pid)) {
      signal(pid, "SIGKILL");
      await sleep(2);
    }
    if (isMounted(this.place)) {
      throw new SkyliftError("conflict", `Cannot unmount ${this.place}. Run \`fusermount3 -uz\` on it.`);
    }
  }

  /** Has it list every folder anew. */
  async forgetListings(): Promise<void> {
    await this.ask("vfs/forget").catch(() => {});
  }

  /** The records of the cached files that have changes which the store lacks. */
  unsaved(): string[] {
    const records = join(this.dir, "cache/vfsMeta");
    const walk = (folder: string): string[] =>
      (unlessMissing(() => readdirSync(folder, { withFileTypes: true })) ?? []).flatMap((entry) => {
        const path = join(folder, entry.name);
        return entry.isDirectory() ? walk(path) : isDirty(path) ? path : [];
      });
    return walk(records);
  }

  /** Waits until the files that have been closed are in the store. Gives why not, if they cannot be. */
  async flush(pid: number): Promise<string | undefined> {
    await sleep(releaseMs);
    const startedAt = Date.now();
    let unsaved = this.unsaved();
    let [hurriedAt, movedAt, left] = [0, startedAt, 0];
    // What joins the queue later is another job's, and what never joins it is still open.
    const ours = new Set<number>();
    for (let round = 0; ; round++) {
      const replies = await Promise.all([
        this.ask<{ queue?: Upload[] }>("vfs/queue"),
        this.ask<{ transferring?: { size: number }[] }>("core/stats"),
      ]).catch(() => undefined);
      if (!replies) return this.isServedBy(pid) ? `the mount of ${this.name} does not answer` : this.death(startedAt);
      const [{ queue = [] }, { transferring = [] }] = replies;
      const elapsed = Date.now() - startedAt;
      if (elapsed < queueingMs || round === 0) for (const { id } of queue) ours.add(id);
      const uploads = queue.filter(({ id }) => ours.has(id));
      unsaved = unsaved.filter(isDirty);
      const isMakingEmptyFile = elapsed < emptyFilesMs && transferring.some(({ size }) => size <= 0);
      if (uploads.length === 0 && !isMakingEmptyFile && (unsaved.length === 0 || elapsed > queueingMs))
        return undefined;

      if (uploads.length !== left) [left, movedAt] = [uploads.length, Date.now()];
      const failing = uploads.find(({ tries }) => tries > 2);
      const failure =
        failing && translateFailure(`upload ${failing.name}`, this.complaints(startedAt).reverse(), this.advice);
      if (failure && (failure.code === "denied" || Date.now() - movedAt > patienceMs)) {
        return `not all that was written reached ${this.name}. ${failure.message}`;
      }
      if (Date.now() - hurriedAt > retryMs) {
        hurriedAt = Date.now();
        for (const { id, uploading } of uploads) {
          if (!uploading) await this.ask("vfs/queue-set-expiry", { id, expiry: 0 }).catch(() => {});
        }
      }
      await sleep(Math.min(250, 10 * (round + 1)));
    }
  }

  death(since: number): string {
    const [cause = "its rclone process was killed, perhaps for lack of memory, or it was unmounted"] = this.complaints(
      since,
    ).filter((text) => /fatal|panic/i.test(text));
    return `the mount of ${this.name} died: ${cause.slice(0, 300)}`;
  }

  /** A write that MOUNT refused, or could not upload, since then. Shells and many programs pass over such errors. */
  lostWrite(since: number): string | undefined {
    const complaints = this.complaints(since);
    const lost = complaints.find((text) =>
      /WriteFileHandle\.(Write|Flush|Release|New).*(error|failed|seek)/.test(text),
    );
    if (!lost) return undefined;
    const file = lost.slice(0, lost.indexOf(": WriteFileHandle"));
    const cause = /can't seek/.test(lost)
      ? "MOUNT cannot seek in a file that is open only for writing. Use mode: MOUNT_CACHED."
      : /Bad file descriptor/.test(lost) && !complaints.some((text) => /Rcat failed/.test(text))
        ? "MOUNT ends a file when any process that shares it closes it. Append with >>, pipe through tee, or use mode: MOUNT_CACHED."
        : translateFailure("upload it", complaints, this.advice).message;
    return `not all of ${file} reached ${this.name}. ${cause}`;
  }

  private complaints(since: number): string[] {
    const tail = (name: string): string[] => {
      const [file, size] = [join(this.dir, name), tryStat(join(this.dir, name))?.size ?? 0];
      return size === 0
        ? []
        : readAt(file, Math.max(0, size - logTailBytes), logTailBytes)
            .toString()
            .split("\n");
    };
    const logged = tail("log").flatMap((line) => {
      const { time = "", level, msg, object } = parseLog(line);
      const isComplaint = msg && (level !== "notice" || /^(Failed|Fatal)/.test(msg)) && Date.parse(time) >= since;
      return isComplaint ? (object ? `${object}: ${msg}` : msg) : [];
    });
    return [...logged, ...tail("stderr").slice(0, 1).filter(Boolean)];
  }

  private async ask<T>(method: string, params: object = {}): Promise<T> {
    return json(await post(this.socket, `/${method}`, params, AbortSignal.timeout(mountTimeoutMs))) as T;
  }
}

/** A record that is being rewritten is empty for a moment. */
function isDirty(record: string): boolean {
  const text = unlessMissing(() => readFileSync(record, "latin1"));
  return text !== undefined && !/"Dirty": false/.test(text);
}
