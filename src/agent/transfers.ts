import { createHash } from "node:crypto";
import { SkyliftError } from "../base/errors.js";
import { toRaw } from "../sync/raw-path.js";
import { DiskSource } from "../sync/source.js";
import { DiskTarget } from "../sync/target.js";
import type { NodeDir } from "./node-dir.js";
import { OutputFilter } from "./outputs.js";

/** The node's ends of the syncs that are under way. */
export class Transfers {
  private readonly open = new Map<number, DiskSource | DiskTarget>();
  private last = 0;

  constructor(private readonly node: NodeDir) {}

  openTarget(destination: string): number {
    const place = this.node.mounts.resolve(destination);
    const ledger = this.node.path("ledgers", createHash("sha256").update(place).digest("hex").slice(0, 32));
    this.open.set(++this.last, new DiskTarget(place, ledger));
    return this.last;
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
    await Promise.allSettled([...this.open.keys()].map((transfer) => this.close(transfer)));
  }
}
