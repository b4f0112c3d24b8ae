import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { removeTree } from "../../base/files.js";
import { Mutex } from "../../base/signal.js";
import type { NodeEntry } from "../../protocol/storage.js";
import { type CheckpointLog, commitName } from "../../storage/checkpoints/log.js";
import { restore } from "../../storage/checkpoints/restore.js";
import {
  ChangedError,
  isUnchanged,
  scan,
  snapshot,
  stampFor,
  type Tracked,
  track,
} from "../../storage/checkpoints/snapshot.js";
import { hasWriters } from "./open-files.js";
import { Kept } from "./state.js";

interface State {
  entries: Tracked[];
  /** What the names of the objects in the spool start with, until they are uploaded. */
  spooled?: string;
  hasSnapshot?: boolean;
}

/** One node's $SKYLIFT_CHECKPOINT_DIR. Each step is safe to repeat. */
export class CheckpointFolder {
  readonly path: string;
  private readonly spool: string;
  private readonly state: Kept<State>;
  private readonly mutex = new Mutex();
  private seen = { entries: [] as Pick<Tracked, "path" | "stamp">[], at: Date.now() };

  constructor(jobDir: string) {
    [this.path, this.spool] = [join(jobDir, "checkpoint"), join(jobDir, "spool")];
    this.state = new Kept<State>(join(jobDir, "snapshot.json"), { entries: [] });
  }

  /** Whether the job has written here, and no commit has ever been begun. */
  get isNeglected(): boolean {
    return !this.state.value.hasSnapshot && !isUnchanged(scan(this.path), this.state.value.entries);
  }

  /** `isOwn` if the log is that of the job's own store. Gives what is damaged, if anything is. */
  restore(log: CheckpointLog, name: string | null, isOwn: boolean): Promise<string | null> {
    return this.mutex.run(async () => {
      await Promise.all([removeTree(this.path), removeTree(this.spool)]);
      mkdirSync(this.path);
      const manifest = name === null ? { committed_at: "", entries: [] } : await log.manifest(name);
      const damage = manifest
        ? await restore(log.objects, manifest, this.path, this.spool)
        : "its manifest cannot be read";
      const entries = track(this.path, damage ? [] : (manifest?.entries ?? []));
      this.state.update({ entries: isOwn ? entries : notInStore(entries, "") });
      return damage ?? null;
    });
  }

  snapshot(turn: string, number: number, node: number, quiet: boolean): Promise<boolean> {
    return this.mutex.run(async () => {
      const { entries, spooled } = this.state.value;
      if (spooled) this.state.update({ entries: notInStore(entries, spooled), spooled: undefined });
      const prefix = `${commitName(turn, number)}.${node}`;
      try {
        const taken = await snapshot(this.path, this.state.value.entries, this.spool, { number, prefix });
        if (quiet && !isUnchanged(scan(this.path), this.seen.entries)) return false;
        this.state.update({ entries: taken, spooled: `${prefix}.`, hasSnapshot: true });
        return true;
      } catch (error) {
        await removeTree(this.spool);
        if (quiet && error instanceof ChangedError) return false;
        throw error;
      }
    });
  }

  upload(log: CheckpointLog): Promise<NodeEntry[]> {
    return this.mutex.run(async () => {
      if (this.state.value.spooled) {
        await log.objects.upload(this.spool, "objects");
        this.state.update({ spooled: undefined });
        // Freeing a large file takes a while, and the commit need not wait for it.
        this.mutex.run(() => removeTree(this.spool)).catch(console.error);
      }
      return this.state.value.entries.map(({ stamp: _, recent: __, ...entry }) => entry);
    });
  }

  /** `changed` since the last snapshot, and `quiet` for `quietMs` as far as these calls have seen. */
  activity(quietMs: number | undefined): { changed: boolean; quiet: boolean } {
    const found = scan(this.path);
    if (!isUnchanged(found, this.seen.entries)) {
      this.seen = { entries: [...found].map(([path, stats]) => ({ path, stamp: stampFor(stats) })), at: Date.now() };
    }
    const changed = !isUnchanged(found, this.state.value.entries);
    const isStill = quietMs !== undefined && Date.now() - this.seen.at >= quietMs;
    return { changed, quiet: isStill && !(changed && hasWriters(this.path)) };
  }
}

function notInStore(entries: Tracked[], prefix: string): Tracked[] {
  return entries.map((entry) =>
    entry.kind === "file" && entry.object.startsWith(prefix) ? { ...entry, object: "" } : entry,
  );
}
