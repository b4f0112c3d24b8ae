import { createHash } from "node:crypto";
import { mkdirSync, renameSync } from "node:fs";
import { dirname, join } from "node:path";
import { SkyliftError } from "../base/errors.js";
import type { AgentCalls } from "../protocol/agent.js";
import type { MountOrder } from "../protocol/storage.js";
import { ownRclone } from "../storage/install.js";
import { toRaw } from "../sync/raw-path.js";
import { DiskSource } from "../sync/source.js";
import { DiskTarget } from "../sync/target.js";
import { OutputFilter } from "./outputs.js";
import type { Services } from "./services.js";
import { ObjectCache } from "./storage/cache.js";
import { fill } from "./storage/fill.js";

/** The node's ends of the copies that are under way. */
export class Transfers {
  private readonly open = new Map<number, DiskSource | DiskTarget>();
  private last = 0;

  private readonly fills = new Map<string, AbortController>();

  constructor(private readonly services: Services) {}

  openTarget(destination: string): number {
    const place = this.resolve(destination);
    this.open.set(++this.last, new DiskTarget(place, this.ledgerFile(place), this.mountsBelow(place).map(toRaw)));
    return this.last;
  }

  /** rclone arrives under another name, so that half of it is never run. */
  openRclone(): number {
    this.open.set(++this.last, new DiskTarget(this.services.node.path("rclone.part")));
    return this.last;
  }

  installRclone(): void {
    const { node } = this.services;
    mkdirSync(dirname(ownRclone(node.base)), { recursive: true });
    renameSync(node.path("rclone.part"), ownRclone(node.base));
  }

  /** COPY from a bucket. */
  async fill(id: string, order: MountOrder): Promise<ReturnType<AgentCalls["fill"]>> {
    const { node, tools, server } = this.services;
    const place = this.resolve(order.destination);
    if (this.mountsBelow(place).length > 0 || !order.access.remote) {
      throw new SkyliftError(
        "invalid",
        `A store is mounted below ${order.destination}. Choose another destination for one of the two.`,
      );
    }
    const aborter = new AbortController();
    this.fills.set(id, aborter);
    const onProgress = (done: number, total: number): void =>
      void server.call("progress", { id, done, total }).catch(() => {});
    const into = {
      place,
      ledgerFile: this.ledgerFile(`objects ${place}`),
      cache: new ObjectCache(join(node.base, "cache/objects")),
    };
    return fill(tools.buckets(order.access.remote), order, into, { onProgress, signal: aborter.signal }).finally(() =>
      this.fills.delete(id),
    );
  }

  cancelFill(id: string): void {
    this.fills.get(id)?.abort();
  }

  openOutputs(folder: string): number {
    this.open.set(++this.last, new DiskSource(toRaw(folder), new OutputFilter(toRaw(folder))));
    return this.last;
  }

  target(transfer: number): DiskTarget {
    const end = this.open.get(transfer);
    if (end instanceof DiskTarget) return end;
    throw new SkyliftError("not_found", "The transfer has ended.");
  }

  source(transfer: number): DiskSource {
    const end = this.open.get(transfer);
    if (end instanceof DiskSource) return end;
    throw new SkyliftError("not_found", "The transfer has ended.");
  }

  skipped(transfer: number): string[] {
    return (this.source(transfer).filter as OutputFilter).skipped;
  }

  async close(transfer: number): Promise<void> {
    const end = this.open.get(transfer);
    this.open.delete(transfer);
    await end?.close();
  }

  async closeAll(): Promise<void> {
    for (const id of this.fills.keys()) this.cancelFill(id);
    await Promise.allSettled([...this.open.keys()].map((transfer) => this.close(transfer)));
  }

  private resolve(destination: string): string {
    const { node, mounts } = this.services;
    return node.mounts.resolve(destination, (place) => mounts.refuseInside(place, destination));
  }

  private mountsBelow(place: string): string[] {
    return this.services.mounts.places.flatMap((mount) =>
      mount.startsWith(`${place}/`) ? mount.slice(place.length + 1) : [],
    );
  }

  private ledgerFile(key: string): string {
    return this.services.node.path("ledgers", createHash("sha256").update(key).digest("hex").slice(0, 32));
  }
}
