import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import { replaceFile } from "../../base/disk.js";
import { errnoOf, messageOf, SkyliftError, unlessMissing } from "../../base/errors.js";
import { removeTree } from "../../base/files.js";
import { plural } from "../../base/format.js";
import type { MountOrder, Remote } from "../../protocol/storage.js";
import { builtInPath, childUrl } from "../../storage/url.js";
import { agentSocket } from "../http.js";
import type { NodeDir } from "../node-dir.js";
import { Fuse } from "./fuse.js";
import { mountFlags } from "./mount-flags.js";
import type { Tools } from "./tools.js";

const formatVersion = 1;

interface MountRecord {
  id: string;
  destination: string;
  url: string;
  place: string;
  /** Of the whole order, credentials included. */
  fingerprint: string;
  advice: string;
  readOnly: boolean;
  /** Missing where the place is only a link to the built-in store's folder. */
  pid?: number;
}

/** A mount as a job found it. One that has been made again since is another, which the job cannot see. */
export interface MountUse {
  id: string;
  pid: number;
}

const hash = (value: unknown): string => createHash("sha256").update(JSON.stringify(value)).digest("hex").slice(0, 16);
const idOf = ({ destination, url, mode, readOnly }: MountOrder): string => hash([destination, url, mode, readOnly]);

/** The built-in store, which the agent serves to rclone. */
const throughAgent: Remote = {
  settings: {
    type: "webdav",
    vendor: "rclone",
    url: "http://agent/store",
    unix_socket: agentSocket,
    pacer_min_sleep: "1us",
  },
  advice: "",
};

/** The stores that are mounted on this node. They belong to the cluster, and outlive jobs and agents. */
export class MountTable {
  private readonly records = new Map<string, MountRecord>();

  constructor(
    private readonly node: NodeDir,
    private readonly tools: Tools,
  ) {
    for (const id of unlessMissing(() => fs.readdirSync(node.path("stores"))) ?? []) {
      const text = unlessMissing(() => fs.readFileSync(node.path("stores", id, "mount.json"), "utf8"));
      if (text) this.records.set(id, JSON.parse(text));
    }
  }

  get places(): string[] {
    return [...this.records.values()].map(({ place }) => place);
  }

  get uses(): MountUse[] {
    return [...this.records.values()].flatMap(({ id, pid }) => (pid === undefined ? [] : { id, pid }));
  }

  /** A copy to such a place would be written into the store. */
  refuseInside(place: string, destination: string): void {
    const mount = [...this.records.values()].find((record) => `${place}/`.startsWith(`${record.place}/`));
    if (!mount) return;
    throw new SkyliftError(
      "invalid",
      `${destination} lies in the mount of ${mount.url} at ${mount.destination}. Choose a destination outside it.`,
    );
  }

  /** `busy` are the mounts that running jobs use. Gives notices. */
  async set(orders: MountOrder[], busy: readonly MountUse[]): Promise<string[]> {
    const isBusy = (record: MountRecord): boolean => busy.some(({ pid }) => pid === record.pid) && this.isLive(record);
    for (const record of this.records.values()) {
      if (orders.some((order) => idOf(order) === record.id)) continue;
      const name = `${record.url} at ${record.destination}`;
      if (isBusy(record))
        throw new SkyliftError("conflict", `A running job uses ${name}. Launch again when it has ended.`);
      await this.unmount(record);
      if (this.fuse(record).unsaved().length > 0) {
        throw new SkyliftError(
          "conflict",
          `Files that were written to ${name} are not uploaded yet. Launch with that mount again first.`,
        );
      }
      await removeTree(this.node.path("stores", record.id));
      this.records.delete(record.id);
    }
    const notices: string[] = [];
    for (const order of orders) {
      const record = this.records.get(idOf(order));
      if (record && this.isLive(record) && (record.fingerprint === hash(order) || isBusy(record))) {
        if (record.pid !== undefined) await this.fuse(record).forgetListings();
      } else notices.push(...(await this.mount(order, record)));
    }
    return notices;
  }

  deathAmong(uses: readonly MountUse[], since: number): string | undefined {
    return this.fusesOf(uses)
      .find(({ fuse, pid }) => !fuse.isServedBy(pid))
      ?.fuse.death(since);
  }

  /** Waits until what has been written is in the stores. Gives what is not. */
  async flush(uses: readonly MountUse[], since: number): Promise<string[]> {
    const faults = this.fusesOf(uses).map(async ({ fuse, pid, readOnly }) =>
      readOnly || !fuse.isServedBy(pid) ? [] : ((await fuse.flush(pid)) ?? fuse.lostWrite(since) ?? []),
    );
    return (await Promise.all(faults)).flat();
  }

  /** Uploads what is cached, with the help of `orders` where a mount has died, and unmounts all. Gives what is left unsaved. */
  async close(orders: MountOrder[]): Promise<string[]> {
    const left: string[] = [];
    for (const id of [...this.records.keys()]) {
      const current = (): MountRecord => this.records.get(id) as MountRecord;
      const fuse = this.fuse(current());
      const order = orders.find((other) => idOf(other) === id);
      if (order && !this.isLive(current()) && fuse.unsaved().length > 0)
        await this.mount(order, current()).catch(() => {});
      await this.unmount(current());
      const { length } = fuse.unsaved();
      if (length > 0) left.push(`${plural(length, "file")} not yet uploaded to ${current().url}`);
    }
    return left;
  }

  private fusesOf(uses: readonly MountUse[]): { fuse: Fuse; pid: number; readOnly: boolean }[] {
    return uses.flatMap(({ id, pid }) => {
      const record = this.records.get(id);
      return record ? { fuse: this.fuse(record), pid, readOnly: record.readOnly } : [];
    });
  }

  private fuse({ id, place, url, destination, advice }: MountRecord): Fuse {
    return new Fuse(this.node.path("stores", id), place, `${url} at ${destination}`, advice);
  }

  private isLive(record: MountRecord): boolean {
    const { pid, place } = record;
    return pid === undefined ? isLink(place) && fs.existsSync(place) : this.fuse(record).isServedBy(pid);
  }

  private async unmount(record: MountRecord): Promise<void> {
    const { pid, place, readOnly } = record;
    if (pid === undefined && isLink(place)) return fs.unlinkSync(place);
    if (pid !== undefined && !readOnly && this.isLive(record)) await this.fuse(record).flush(pid);
    await this.fuse(record).stop(pid);
  }

  private async mount(order: MountOrder, earlier: MountRecord | undefined): Promise<string[]> {
    const { destination, url, access } = order;
    if (earlier) await this.unmount(earlier);
    const place = this.node.mounts.resolve(destination, (planned) => {
      if (planned !== earlier?.place) this.refuseInside(planned, destination);
    });
    const remote = access.remote ?? throughAgent;
    const record: MountRecord = {
      id: idOf(order),
      destination,
      url,
      place,
      fingerprint: hash(order),
      advice: remote.advice,
      readOnly: order.readOnly,
    };
    if (access.folder !== undefined && !order.readOnly) {
      linkFolder(join(access.folder, builtInPath(url) ?? ""), place, destination);
      this.save(record);
      return [];
    }
    // With a slash, no object of that very name is looked for, which not every reader of a folder may do.
    const buckets = this.tools.buckets(remote);
    const { place: store, isPublic } = access.remote
      ? await buckets.open(childUrl(url, ""))
      : { place: buckets.place(url), isPublic: false };
    if (access.remote && store.key !== "" && (await buckets.kindOf(url).catch(() => {})) === "object") {
      throw new SkyliftError("invalid", `${url} is one object, and only a folder can be mounted. Use mode: COPY.`);
    }
    record.readOnly ||= isPublic;
    // Written first, with no process's id: whatever happens next, the place is known to be a mount's.
    this.save({ ...record, pid: 0 });
    const flags = mountFlags({ ...order, readOnly: record.readOnly });
    try {
      const pid = await this.fuse(record).start(await this.tools.rclone(this.node.marks.mount), store, flags);
      this.save({ ...record, pid });
    } catch (error) {
      throw error instanceof SkyliftError
        ? error
        : new SkyliftError("invalid", `Cannot mount at ${destination}: ${messageOf(error)}`);
    }
    return isPublic && !order.readOnly ? [`${url} is read without credentials, so ${destination} is read-only.`] : [];
  }

  private save(record: MountRecord): void {
    fs.mkdirSync(this.node.path("stores", record.id), { recursive: true });
    replaceFile(
      this.node.path("stores", record.id, "mount.json"),
      JSON.stringify({ ...record, version: formatVersion }),
    );
    this.records.set(record.id, record);
  }
}

function isLink(place: string): boolean {
  return fs.lstatSync(place, { throwIfNoEntry: false })?.isSymbolicLink() ?? false;
}

function linkFolder(folder: string, place: string, destination: string): void {
  fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
  try {
    if (isLink(place)) fs.unlinkSync(place);
    else if (fs.existsSync(place)) fs.rmdirSync(place);
  } catch (error) {
    if (errnoOf(error) !== "ENOTEMPTY" && errnoOf(error) !== "ENOTDIR") throw error;
    throw new SkyliftError(
      "conflict",
      `${destination} holds files already. Remove them, or choose another destination.`,
    );
  }
  fs.symlinkSync(folder, place);
}
