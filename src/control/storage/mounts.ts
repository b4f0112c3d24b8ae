import { join } from "node:path";
import { SkyliftError } from "../../base/errors.js";
import { formatBytes } from "../../base/format.js";
import type { Access, Mount, MountOrder, Remote } from "../../protocol/storage.js";
import type { Provider } from "../../providers/provider.js";
import type { ClusterRecord } from "../../state/records.js";
import { builtInRoot } from "../../storage/folder.js";
import { bucketUrl, builtInPath } from "../../storage/url.js";
import { toRaw } from "../../sync/raw-path.js";
import { DiskSource } from "../../sync/source.js";
import type { TransferProgress } from "../../sync/transfer.js";
import type { Context } from "../context.js";
import { push, pushRclone } from "../nodes/files.js";
import type { Agent } from "../nodes/link.js";
import { canonical } from "./order.js";

export type Remotes = Record<string, Remote>;

/** What a cluster mounts, with the credentials for it. */
export interface MountSet {
  mounts: Mount[];
  remotes: Remotes;
}

/** Puts stores on a cluster's nodes. */
export class ClusterMounts {
  private readonly fills = new Map<string, (done: number, total: number) => void>();

  constructor(
    private readonly context: Context,
    private readonly provider: Provider,
    private readonly record: ClusterRecord,
    private readonly nodes: readonly unknown[],
  ) {}

  /** The built-in store's folder. */
  get root(): string {
    return builtInRoot(this.context.home, this.record.workspace);
  }

  get current(): MountSet {
    const { mounts, sealedRemotes } = this.record;
    return { mounts: mounts ?? [], remotes: sealedRemotes === null ? {} : this.context.vault.open(sealedRemotes) };
  }

  /** A launch's mounts and copies take the place of earlier mounts at the same destinations. The others stay. */
  with(added: MountSet, destinations: string[]): MountSet {
    const { current } = this;
    const taken = new Set([...destinations, ...added.mounts.map(({ destination }) => destination)].map(canonical));
    const mounts = [...current.mounts.filter(({ destination }) => !taken.has(canonical(destination))), ...added.mounts];
    const needed = new Set(mounts.flatMap(({ url, mode }) => (mode === "COPY" ? [] : bucketUrl(url))));
    const remotes = Object.entries({ ...current.remotes, ...added.remotes }).filter(([url]) => needed.has(url));
    return { mounts, remotes: Object.fromEntries(remotes) };
  }

  async save({ mounts, remotes }: MountSet): Promise<void> {
    const { store, vault } = this.context;
    await store.updateCluster(this.record, {
      mounts,
      sealedRemotes: Object.keys(remotes).length > 0 ? vault.seal(remotes) : null,
    });
  }

  access(url: string, remotes: Remotes): Access {
    if (!builtInPath(url)) return { remote: remotes[bucketUrl(url)] };
    return this.provider.sharesDisk ? { folder: this.root } : {};
  }

  /** Those that are mounted rather than copied. */
  orders({ mounts, remotes }: MountSet): MountOrder[] {
    return mounts.flatMap((mount) => (mount.mode === "COPY" ? [] : this.order(mount, remotes)));
  }

  /** Gives notices, and the read-only mounts that the node cannot make, with the reason. */
  async mount(agent: Agent, set: MountSet): Promise<{ notices: string[]; unmounted: Mount[]; noFuse?: string }> {
    const orders = this.orders(set);
    const needsFuse = orders.filter(({ access, readOnly }) => access.folder === undefined || readOnly);
    let noFuse: string | null = null;
    if (needsFuse.length > 0) {
      const tools = await agent.call("storageTools", null);
      noFuse = tools.noFuse;
      if (noFuse === null && !tools.hasRclone) await this.sendRclone(agent, tools.platform);
    }
    try {
      if (noFuse === null) return { notices: await agent.call("setMounts", { mounts: orders }), unmounted: [] };
    } catch (error) {
      if ((error as SkyliftError).code !== "no_capacity") throw error;
      noFuse = (error as SkyliftError).message;
    }
    const writable = needsFuse.find(({ readOnly }) => !readOnly);
    if (writable) {
      throw new SkyliftError(
        "invalid",
        `A writable mount at ${writable.destination} needs FUSE, but ${noFuse}. To only read, use mode: COPY. To keep results, use $SKYLIFT_OUT or checkpoint.`,
      );
    }
    const notices = await agent.call("setMounts", { mounts: orders.filter((order) => !needsFuse.includes(order)) });
    return { notices, unmounted: needsFuse, noFuse };
  }

  /** Gives a notice if the node's cache saved the download. */
  async copy(
    agent: Agent,
    mount: Mount,
    remotes: Remotes,
    progress: TransferProgress,
    abort: AbortSignal,
  ): Promise<string[]> {
    const { url, destination } = mount;
    const stored = builtInPath(url);
    if (stored !== undefined) {
      const source = new DiskSource(toRaw(join(this.root, stored)));
      await push(agent, source, destination, progress, abort).finally(() => source.close());
      return [];
    }
    await this.requireRclone(agent);
    const id = this.context.randomId();
    const counted = { done: 0, total: 0 };
    this.fills.set(id, (done, total) => {
      progress.doneBytes += done - counted.done;
      progress.totalBytes += total - counted.total;
      Object.assign(counted, { done, total });
    });
    const cancel = (): void => agent.notify("cancelFill", { id });
    abort.throwIfAborted();
    abort.addEventListener("abort", cancel);
    try {
      const { fetched, total } = await agent.call("fill", { id, mount: this.order(mount, remotes) });
      return fetched === 0 && total > 0
        ? [`Nothing to fetch for ${url}: all ${formatBytes(total)} of it were cached.`]
        : [];
    } finally {
      this.fills.delete(id);
      abort.removeEventListener("abort", cancel);
    }
  }

  onProgress({ id, done, total }: { id: string; done: number; total: number }): null {
    this.fills.get(id)?.(done, total);
    return null;
  }

  async requireRclone(agent: Agent): Promise<void> {
    const { hasRclone, platform } = await agent.call("storageTools", null);
    if (!hasRclone) await this.sendRclone(agent, platform);
  }

  private async sendRclone(agent: Agent, platform: string): Promise<void> {
    const file = await this.context.stores.rclone(platform);
    // A node on this machine finds it where it has just been installed.
    if (!(await agent.call("storageTools", null)).hasRclone) await pushRclone(agent, file);
  }

  private order({ destination, url, mode, readOnly, tuning }: Mount, remotes: Remotes): MountOrder {
    return {
      destination,
      url,
      mode,
      readOnly,
      tuning,
      access: this.access(url, remotes),
      shared: this.nodes.length > 1,
    };
  }
}
