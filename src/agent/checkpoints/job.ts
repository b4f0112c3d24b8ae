import { backoffMs, sleep } from "../../base/clock.js";
import { explain, messageOf, SkyliftError } from "../../base/errors.js";
import { awaitedLater } from "../../base/parallel.js";
import type { Assignment } from "../../protocol/agent.js";
import { type Caller, callerOf } from "../../protocol/channel.js";
import type { Access, CheckpointCalls } from "../../protocol/storage.js";
import { CheckpointLog } from "../../storage/checkpoints/log.js";
import { openObjects } from "../../storage/objects.js";
import type { Services } from "../services.js";
import { CheckpointFolder } from "./folder.js";
import { type Crew, Leader } from "./leader.js";

export interface CheckpointHost {
  readonly dir: string;
  readonly number: number;
  /** Resolves once the node's ranks have ended. */
  succeeded(): Promise<boolean>;
  notice(text: string): void;
  /** Moves a folder of the job's to where it outlasts the job, and gives that place. */
  keep(folder: "checkpoint"): string;
}

const sayWaitingAfterMs = 10_000;
const storePatienceMs = 600_000;
const stopPatienceMs = 15_000;
const remindAfterMs = 600_000;
const howToCommit = "Run `skylift checkpoint commit` after each save, or set checkpoint.auto.";

/** A job's checkpoints on one node. */
export class JobCheckpoints implements Crew {
  readonly folder: CheckpointFolder;
  /** Answers this node's leader, and the other nodes. */
  readonly call: Caller<CheckpointCalls>;
  private readonly leader: Leader | undefined;
  private readonly logs = new Map<string, CheckpointLog>();
  private access: Record<string, Access> | undefined;
  private stoppedAt: number | undefined;
  private isOver = false;
  private readonly aborter = new AbortController();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly services: Services,
    private readonly host: CheckpointHost,
    private readonly spec: NonNullable<Assignment["checkpoint"]>,
  ) {
    const folder = new CheckpointFolder(host.dir);
    this.folder = folder;
    this.leader = spec.node === spec.nodes[0] ? new Leader(host.dir, spec, this) : undefined;
    this.call = callerOf<CheckpointCalls>({
      restore: ({ source, manifest }) => folder.restore(this.log(source), manifest, source === "store"),
      snapshot: ({ turn, number, quiet }) => folder.snapshot(turn, number, spec.node, quiet),
      upload: () => folder.upload(this.log("store")),
      activity: () => folder.activity(spec.autoMs),
      succeeded: () => host.succeeded(),
      keep: () => host.keep("checkpoint"),
      commit: ({ wait }) => {
        if (!this.leader) return this.ask(spec.nodes[0] ?? 0, "commit", { wait });
        if (this.isOver) throw new SkyliftError("conflict", "The job has ended.");
        return this.leader.commit({ wait });
      },
    });
  }

  /** Whether `run` may start, as far as this node is concerned. */
  get isRestored(): boolean {
    return this.leader?.isOpen ?? true;
  }

  /** Called with each `submit`, since credentials are never stored. Resolves once the folders are restored. */
  async begin(access: Record<string, Access>, isOver: boolean): Promise<void> {
    this.isOver ||= isOver;
    const isFirst = this.access === undefined;
    this.access = access;
    if (!isFirst || !this.leader || this.isOver || (this.stoppedAt !== undefined && !this.isRestored)) return;
    await this.leader.open();
    this.watch(this.leader);
  }

  /** The job is being ended early. A commit that its TERM trap makes still goes through. */
  stop(): void {
    this.stoppedAt ??= Date.now();
    if (!this.isRestored) this.aborter.abort();
  }

  /** After the node's ranks have ended. Gives false if a final commit was due and has been left out; throws if it failed. */
  async finish(succeeded: boolean): Promise<boolean> {
    const { leader } = this;
    // Only the leader can tell, since another node's ranks may end before the commit that takes their files.
    if (!leader) return true;
    try {
      if (!succeeded && this.isRestored && this.folder.isNeglected) {
        this.notice(
          `The job wrote to $SKYLIFT_CHECKPOINT_DIR but never committed, so none of it is kept. ${howToCommit}`,
        );
      }
    } catch {
      // A folder that cannot be listed gets no reminder.
    }
    try {
      if (!succeeded) return true;
      const others = await this.all("succeeded", null).catch((error) => {
        if (this.stoppedAt === undefined) throw error;
        return [false];
      });
      if (others.includes(false)) return false;
      await this.commitLast(leader);
      return true;
    } finally {
      this.isOver = true;
      clearTimeout(this.timer);
      await leader.idle();
    }
  }

  notice(text: string): void {
    if (!this.aborter.signal.aborted) this.host.notice(text);
  }

  async all<Name extends keyof CheckpointCalls>(
    method: Name,
    params: Parameters<CheckpointCalls[Name]>[0],
  ): Promise<ReturnType<CheckpointCalls[Name]>[]> {
    const replies = this.spec.nodes.map((node) => awaitedLater(this.ask(node, method, params)));
    await Promise.allSettled(replies);
    return Promise.all(replies) as Promise<ReturnType<CheckpointCalls[Name]>[]>;
  }

  withLog<T>(source: "store" | "from", work: (log: CheckpointLog) => Promise<T>): Promise<T> {
    return this.persist(() => work(this.log(source)));
  }

  private ask<Name extends keyof CheckpointCalls>(
    node: number,
    method: Name,
    params: Parameters<CheckpointCalls[Name]>[0],
  ): Promise<ReturnType<CheckpointCalls[Name]>> {
    const { server } = this.services;
    const relay = () => server.call("relay", { job: this.host.number, node, method, params }) as never;
    return this.persist(() => (node === this.spec.node ? this.call(method, params) : relay()));
  }

  private async commitLast(leader: Leader): Promise<void> {
    try {
      if (!(await leader.activity()).changed) return;
      if (!leader.hasCommitted && this.spec.autoMs === undefined && this.spec.from === undefined) {
        this.notice(
          `The job never committed a checkpoint while it ran, so a lost node would have cost all of its work. ${howToCommit}`,
        );
      }
      await leader.commit({ wait: true });
    } catch (error) {
      const [place] = await this.all("keep", null).catch(() => []);
      const { code, message } = explain(error, this.host.dir);
      throw new SkyliftError(code, `${message}${place ? ` The folder is kept on each node as ${place}.` : ""}`);
    }
  }

  /** Commits for `auto`, and otherwise reminds a job that never does. */
  private watch(leader: Leader): void {
    const { autoMs } = this.spec;
    if (this.isOver || (autoMs === undefined && leader.hasCommitted)) return;
    const look = async (): Promise<void> => {
      const { changed, quiet } = await leader.activity();
      if (this.isOver || !changed) return;
      if (quiet) await leader.commit({ wait: true, quiet });
      else if (autoMs === undefined && !leader.hasCommitted && this.folder.isNeglected) {
        this.notice(
          `The job has written to $SKYLIFT_CHECKPOINT_DIR but not committed, so a lost node would lose it. ${howToCommit}`,
        );
      }
    };
    const lookAgain = (): Promise<void> =>
      look()
        .catch((error) => this.notice(`A checkpoint was not committed. ${messageOf(error)}`))
        .then(() => this.watch(leader));
    this.timer = setTimeout(
      lookAgain,
      autoMs === undefined ? remindAfterMs : Math.min(5000, Math.max(50, autoMs / 4)),
    ).unref();
  }

  private log(source: "store" | "from"): CheckpointLog {
    const url = this.spec[source] ?? "";
    const access = this.access?.[url];
    if (!access) throw new SkyliftError("unreachable", "The server has not reached the node since its agent started.");
    const { tools, server } = this.services;
    const way = access.remote
      ? { buckets: tools.buckets(access.remote) }
      : access.folder
        ? { folder: access.folder }
        : { call: server.call };
    const log = this.logs.get(url) ?? new CheckpointLog(openObjects(url, way, this.aborter.signal));
    this.logs.set(url, log);
    return log;
  }

  /** While the server is away there is no limit, since its return brings a new agent, which carries on. */
  private async persist<T>(work: () => Promise<T>): Promise<T> {
    let since: number | undefined;
    for (let failures = 1; ; failures++) {
      try {
        this.aborter.signal.throwIfAborted();
        return await work();
      } catch (error) {
        if (!(error instanceof SkyliftError && error.code === "unreachable")) throw error;
        since ??= Date.now();
        const hasWaitedEnough =
          this.stoppedAt === undefined
            ? Date.now() - since > storePatienceMs
            : Date.now() - Math.max(since, this.stoppedAt) > stopPatienceMs;
        if (this.services.server.isOpen()) {
          if (hasWaitedEnough) throw error;
          if (Date.now() - since > sayWaitingAfterMs) this.notice(`A checkpoint is held up. ${error.message}`);
        }
        await sleep(backoffMs(failures, 5000) / 4);
      }
    }
  }
}
