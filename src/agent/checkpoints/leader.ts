import { join } from "node:path";
import { messageOf, SkyliftError } from "../../base/errors.js";
import { formatBytes, formatList, plural } from "../../base/format.js";
import { Mutex } from "../../base/signal.js";
import type { CheckpointCalls, CheckpointSpec } from "../../protocol/storage.js";
import type { CheckpointLog } from "../../storage/checkpoints/log.js";
import { filesOf } from "../../storage/checkpoints/manifest.js";
import { merge } from "../../storage/checkpoints/merge.js";
import { toText } from "../../sync/raw-path.js";
import { Kept } from "./state.js";

export interface Crew {
  /** Asks every node of the job, this one included. */
  all<Name extends keyof CheckpointCalls>(
    method: Name,
    params: Parameters<CheckpointCalls[Name]>[0],
  ): Promise<ReturnType<CheckpointCalls[Name]>[]>;
  /** Tries `work` on a store's log again for as long as the store, or the server, may yet answer. */
  withLog<T>(source: "store" | "from", work: (log: CheckpointLog) => Promise<T>): Promise<T>;
  notice(text: string): void;
}

interface State {
  /** Set once every node has been restored. */
  turn?: string;
  /** Of the last commit begun, and of the last one that is in the store. */
  number: number;
  stored: number;
  /** Every node has a snapshot for `number`, which is not in the store yet. */
  pending?: boolean;
}

/** Runs on a job's first node, and takes its restore and its commits one at a time. */
export class Leader {
  private readonly state: Kept<State>;
  private readonly mutex = new Mutex();

  constructor(
    jobDir: string,
    private readonly spec: CheckpointSpec,
    private readonly crew: Crew,
  ) {
    this.state = new Kept<State>(join(jobDir, "commits.json"), { number: 0, stored: 0 });
  }

  get isOpen(): boolean {
    return this.state.value.turn !== undefined;
  }

  get hasCommitted(): boolean {
    return this.state.value.number > 0;
  }

  /** Takes the store over and restores every node, or carries on with the commit that an earlier agent left. */
  open(): Promise<void> {
    if (this.isOpen) return this.mutex.run(() => this.storeBehind());
    return this.mutex.run(async () => {
      const { crew, spec } = this;
      const turn = await crew.withLog("store", (log) => log.claim(spec));
      const own = await crew.withLog("store", (log) => log.committed());
      const source = own.length === 0 && spec.from !== undefined ? "from" : "store";
      const names = source === "from" ? await crew.withLog("from", (log) => log.committed()) : own;
      if (source === "from" && names.length === 0) {
        throw new SkyliftError("not_found", `${spec.from} has no checkpoint to start from. Check checkpoint.from.`);
      }
      const whole = await this.restoreNewest(source, names);
      await crew.withLog("store", (log) => log.settle(turn, source === "store" ? whole : []));
      this.state.update({ turn, stored: source === "from" ? -1 : 0 });
    });
  }

  /** Gives its number once it is in the store, or without `wait` once every node has its snapshot. */
  commit({ wait, quiet = false }: { wait: boolean; quiet?: boolean }): Promise<number> {
    return new Promise((resolve, reject) => {
      const work = async (): Promise<void> => {
        const { turn = "" } = this.state.value;
        const number = this.state.value.number + 1;
        this.state.update({ number, pending: false });
        const taken = await this.crew.all("snapshot", { turn, number, quiet });
        if (taken.includes(false)) return resolve(number);
        this.state.update({ pending: true });
        if (!wait) resolve(number);
        const prune = await (wait ? this.store() : this.storeBehind());
        resolve(number);
        if (prune) await prune();
      };
      this.mutex.run(work).catch(reject);
    });
  }

  /** Whether there is anything that the store lacks, and whether every node is quiet. */
  activity(): Promise<{ changed: boolean; quiet: boolean }> {
    return this.mutex.run(async () => {
      const nodes = await this.crew.all("activity", null);
      const { number, stored } = this.state.value;
      return {
        changed: number !== stored || nodes.some(({ changed }) => changed),
        quiet: nodes.every(({ quiet }) => quiet),
      };
    });
  }

  /** Resolves once the commits so far have ended, one way or the other. */
  idle(): Promise<void> {
    return this.mutex.run(async () => {});
  }

  /** Gives `names` up to the one that it restored. */
  private async restoreNewest(source: "store" | "from", names: string[]): Promise<string[]> {
    const { crew } = this;
    const url = this.spec[source];
    if (names.length === 0) await crew.all("restore", { source, manifest: null });
    for (const [index, name] of [...names.entries()].reverse()) {
      const damage = (await crew.all("restore", { source, manifest: name })).find((found) => found !== null);
      const manifest = await crew.withLog(source, (log) => log.manifest(name));
      const which = manifest ? `the checkpoint of ${manifest.committed_at.slice(0, 19)}Z` : `the checkpoint ${name}`;
      if (damage !== undefined) crew.notice(`Passing over ${which} in ${url}, which is damaged: ${damage}.`);
      else {
        const files = filesOf(manifest?.entries ?? []);
        const size = formatBytes(files.reduce((sum, file) => sum + file.size, 0));
        crew.notice(`Restored ${which} from ${url} (${plural(files.length, "file")}, ${size}).`);
        return names.slice(0, index + 1);
      }
    }
    if (names.length === 0) return [];
    throw new SkyliftError(
      "invalid",
      `Every checkpoint in ${url} is damaged. To start afresh, name another store, or empty that one.`,
    );
  }

  /** For a commit that nobody waits for. */
  private async storeBehind(): Promise<undefined> {
    if (!this.state.value.pending) return;
    const prune = await this.store().catch((error) =>
      this.crew.notice(`A checkpoint was not committed. ${messageOf(error)}`),
    );
    if (prune) await prune();
  }

  /** Gives the clearing up that is then due. */
  private async store(): Promise<() => Promise<void>> {
    const { crew } = this;
    const { turn = "", number } = this.state.value;
    try {
      const nodes = await crew.all("upload", null);
      const { entries, clashes } = merge(nodes);
      if (clashes.length > 0) {
        const shown = formatList(clashes.map(toText), 3);
        crew.notice(
          `Nodes wrote different files of one name to $SKYLIFT_CHECKPOINT_DIR (${shown}). The lowest node's are kept.`,
        );
      }
      const manifest = { committed_at: new Date().toISOString(), entries };
      const prune = await crew.withLog("store", (log) => log.commit(turn, number, manifest));
      this.state.update({ stored: number });
      // A node may yet refer to a file of its own that lost to another's.
      const needed = filesOf(nodes.flat()).map(({ object }) => object);
      return () =>
        prune(this.spec.keep, needed).catch((error) =>
          crew.notice(`Old checkpoints were not removed. ${messageOf(error)}`),
        );
    } finally {
      this.state.update({ pending: false });
    }
  }
}
