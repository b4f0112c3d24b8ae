import { closeSync, mkdirSync, openSync } from "node:fs";
import { join } from "node:path";
import { systemClock } from "../base/clock.js";
import { type Journal, updateJournal } from "./journal.js";
import { Mirror } from "./mirror/mirror.js";
import type { Services } from "./services.js";

interface Host {
  readonly dir: string;
  notice(text: string): void;
  /** The grace period has begun, or has run out. */
  onChange(): void;
}

/** A node's part of a job in a role that the job does not wait for. */
export class Auxiliary {
  readonly env: Record<string, string>;
  /** Its grace period has run out. */
  isOverdue = false;
  private readonly doneFile: string;
  private readonly mirror: Mirror | undefined;
  private isFollowing = false;
  private dismissing: Promise<void> | undefined;
  private cancelTimer: (() => void) | undefined;

  constructor(
    { server }: Services,
    private readonly journal: Journal,
    private readonly host: Host,
  ) {
    const { job, run } = journal.assignment;
    const node = run?.observes;
    this.doneFile = join(host.dir, "done");
    this.env = { SKYLIFT_DONE_FILE: this.doneFile, SKYLIFT_CHECKPOINT_DIR: join(host.dir, "checkpoint") };
    if (node !== undefined) {
      const call = (method: "files" | "piece", params: unknown) =>
        server.call("relayMirror", { job, node, method, params });
      this.mirror = new Mirror(host.dir, { call: call as never, isOpen: server.isOpen }, host.notice);
    }
    this.startGrace();
  }

  /** Once the job is released and the server is there. */
  begin(): void {
    if (this.isFollowing) return;
    this.isFollowing = true;
    mkdirSync(join(this.host.dir, "checkpoint"), { recursive: true });
    void this.mirror?.follow();
  }

  /** The grace period begins only once the chief's last files are here. */
  dismiss(): Promise<void> {
    const start = async (): Promise<void> => {
      if (this.journal.dismissedAt !== undefined) return;
      await this.mirror?.round();
      this.journal.dismissedAt = Date.now();
      updateJournal(this.host.dir, this.journal);
      this.startGrace();
      this.host.onChange();
      closeSync(openSync(this.doneFile, "w"));
    };
    this.dismissing ??= start();
    return this.dismissing;
  }

  end(): void {
    this.cancelTimer?.();
    this.mirror?.end();
  }

  private startGrace(): void {
    const { dismissedAt, assignment } = this.journal;
    if (dismissedAt === undefined) return;
    this.cancelTimer = systemClock.after(dismissedAt + (assignment.run?.graceMs ?? 0) - Date.now(), () => {
      this.isOverdue = true;
      this.host.onChange();
    });
  }
}
