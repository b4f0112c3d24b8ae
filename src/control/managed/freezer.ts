import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { explain, SkyliftError, unlessMissing } from "../../base/errors.js";
import { removeTree } from "../../base/files.js";
import type { Recipe } from "../../state/managed-records.js";
import { UploadFilter } from "../../sync/filter.js";
import { checkOut } from "../../sync/git.js";
import { toRaw } from "../../sync/raw-path.js";
import { DiskSource } from "../../sync/source.js";
import { DiskTarget } from "../../sync/target.js";
import { noProgress, transfer } from "../../sync/transfer.js";
import { nodeWorkdir } from "../../task/sources.js";
import type { Context } from "../context.js";
import type { Order } from "../jobs/order.js";
import { heldBackNotice } from "../storage/upload.js";

export interface Frozen {
  /** Null if there were no files. */
  key: string | null;
  specs: Recipe["spec"][];
  notes: string[];
}

/** Copies of workdirs and mounts as they were at submission, so that every attempt gets the same files. */
export class Freezer {
  private readonly root: string;
  private readonly unrecorded = new Set<string>();

  constructor(private readonly context: Context) {
    this.root = join(context.home, "frozen");
  }

  /** `use` is to store the key in a record. If it does not, the copies are removed. */
  async freeze<T>(orders: Order[], use: (frozen: Frozen) => Promise<T>): Promise<T> {
    if (orders.every(({ spec }) => spec.uploads.length === 0 && !spec.git))
      return use({ key: null, specs: orders.map(({ spec }) => spec), notes: [] });
    const key = this.context.randomId() + this.context.randomId();
    this.unrecorded.add(key);
    try {
      return await use({ key, ...(await this.copy(orders, join(this.root, key))) });
    } finally {
      this.unrecorded.delete(key);
      await this.release(key);
    }
  }

  /** Removes the copies, unless a record still names them. */
  async release(key: string | null): Promise<void> {
    const { store, log } = this.context;
    try {
      if (key !== null && !this.unrecorded.has(key) && !(await store.managed.isFrozenInUse(key)))
        await removeTree(join(this.root, key));
    } catch (error) {
      log.warn({ err: error }, "removing frozen files failed");
    }
  }

  async releaseAll(): Promise<void> {
    for (const key of unlessMissing(() => readdirSync(this.root)) ?? []) await this.release(key);
  }

  private async copy(orders: Order[], folder: string): Promise<Omit<Frozen, "key">> {
    const { home } = this.context;
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    const notes: string[] = [];
    // The tasks of a pipeline often share a workdir.
    const copies = new Map<string, string>();
    const once = async (what: unknown, fill: (path: string) => Promise<void>): Promise<string> => {
      const known = copies.get(JSON.stringify(what));
      const path = known ?? join(folder, String(copies.size));
      copies.set(JSON.stringify(what), path);
      if (known === undefined) await fill(path);
      return path;
    };
    const specs: Frozen["specs"] = [];
    for (const {
      spec: { git, ...spec },
      secrets,
    } of orders) {
      const uploads: typeof spec.uploads = [];
      if (git) {
        const path = await once(git, (to) => checkOut(git, secrets.git, to, new AbortController().signal));
        uploads.push({ path, destination: nodeWorkdir, frozen: true });
      }
      for (const { path: from, destination } of spec.uploads) {
        const inheritsRules = destination === nodeWorkdir;
        const path = await once([from, inheritsRules], async (to) => {
          const filter = new UploadFilter(toRaw(from), toRaw(home), { inheritsRules });
          const [source, target] = [new DiskSource(toRaw(from), filter), new DiskTarget(to)];
          try {
            await transfer(source, target, noProgress());
          } catch (error) {
            const { code, message } = explain(error, home);
            throw new SkyliftError(code, `Copying ${from} failed. ${message}`);
          } finally {
            source.close();
            await target.close();
          }
          notes.push(...heldBackNotice(from, filter));
        });
        uploads.push({ path, destination, frozen: true });
      }
      specs.push({ ...spec, uploads });
    }
    return { specs, notes };
  }
}
