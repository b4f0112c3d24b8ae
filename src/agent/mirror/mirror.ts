import { appendFileSync, mkdirSync, readdirSync, renameSync, rmdirSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { sleep } from "../../base/clock.js";
import { tryStat } from "../../base/disk.js";
import { explain } from "../../base/errors.js";
import { Mutex } from "../../base/signal.js";
import type { MirrorCalls, MirrorEntry } from "../../protocol/agent.js";
import type { Caller } from "../../protocol/channel.js";
import { Kept } from "../checkpoints/state.js";
import { grows, isMirrored, unfinished } from "./source.js";

const pauseMs = 200;

/** Keeps copies of the chief's files in an observer's own folders, which get them whole and in the order written. */
export class Mirror {
  /** By path, the stamp that each copy has on the chief. */
  private readonly state: Kept<{ copies: Record<string, string> }>;
  private readonly mutex = new Mutex();
  private isOver = false;

  constructor(
    private readonly jobDir: string,
    private readonly chief: { call: Caller<MirrorCalls>; isOpen(): boolean },
    private readonly notice: (text: string) => void,
  ) {
    this.state = new Kept(join(jobDir, "mirror.json"), { copies: {} });
  }

  async follow(): Promise<void> {
    for (let unless = ""; !this.isOver && this.chief.isOpen(); await sleep(pauseMs)) {
      unless = (await this.round(unless)) ?? "";
    }
  }

  /** Copies what there is now. Gives the list's digest, unless that failed. */
  async round(unless = ""): Promise<string | undefined> {
    try {
      const { digest, entries } = await this.chief.call("files", { unless });
      return (await this.mutex.run(() => this.apply(entries))) ? digest : undefined;
    } catch (error) {
      const { code, message } = explain(error, this.jobDir);
      if (code === "disk_full" || code === "internal") this.notice(`The chief's files cannot be copied. ${message}`);
      return undefined;
    }
  }

  /** Removes the copies, since the chief hands in its files itself. */
  end(): void {
    if (this.isOver) return;
    this.isOver = true;
    for (const path of Object.keys(this.state.value.copies)) this.remove(path);
  }

  private async apply(entries: MirrorEntry[]): Promise<boolean> {
    const copies = { ...this.state.value.copies };
    const listed = new Set(entries.map(([path]) => path));
    const due = entries.filter(([path, , stamp]) => stamp !== unfinished && stamp !== copies[path] && isMirrored(path));
    // A file of the observer's own is left alone.
    const wanted = due.filter(([path]) => path in copies || !tryStat(join(this.jobDir, path)));
    if (this.isOver) return false;
    for (const [path] of wanted) copies[path] ??= unfinished;
    if (wanted.length > 0) this.state.update({ copies });
    for (const entry of wanted) {
      // What comes later may point to this one, as TensorFlow's `checkpoint` file does.
      if (!(await this.copy(entry))) return false;
      copies[entry[0]] = entry[2];
    }
    const gone = Object.keys(copies).filter((path) => !listed.has(path));
    for (const path of gone) {
      this.remove(path);
      delete copies[path];
    }
    if (wanted.length + gone.length > 0) this.state.update({ copies });
    return true;
  }

  /** False if the file has changed since it was listed. */
  private async copy([path, size, stamp]: MirrorEntry): Promise<boolean> {
    const [file, draft] = [join(this.jobDir, path), join(this.jobDir, "mirror.part")];
    const present = tryStat(file)?.size;
    const appends = grows(path) && present !== undefined && present <= size;
    if (!appends) writeFileSync(draft, "");
    for (let offset = appends ? present : 0; offset < size; ) {
      const piece = await this.chief.call("piece", { path, offset });
      if (this.isOver || !piece?.bytes.length || (piece.stamp !== stamp && !grows(path))) return false;
      appendFileSync(appends ? file : draft, piece.bytes);
      offset += piece.bytes.length;
    }
    mkdirSync(dirname(file), { recursive: true });
    if (!appends) renameSync(draft, file);
    return true;
  }

  private remove(path: string): void {
    try {
      rmSync(join(this.jobDir, path), { force: true });
      for (let folder = dirname(path); folder.includes("/"); folder = dirname(folder)) {
        if (readdirSync(join(this.jobDir, folder)).length > 0) return;
        rmdirSync(join(this.jobDir, folder));
      }
    } catch {
      // The observer has removed it, or has put something else there.
    }
  }
}
