import { mkdirSync } from "node:fs";
import { SkyliftError } from "../../base/errors.js";
import { type Assignment, type JobReport, metricsRank, type StreamReport } from "../../protocol/agent.js";
import { streamKey } from "../../protocol/events.js";
import type { JobFiles } from "../../state/job-files.js";
import { DiskTarget } from "../../sync/target.js";
import type { TransferProgress } from "../../sync/transfer.js";
import { pullOutputs } from "../nodes/files.js";
import type { Agent, Link } from "../nodes/link.js";
import type { Reconciler } from "../reconciler.js";
import { arrivalDir } from "./outputs.js";
import type { Part } from "./verdict.js";

interface Closing {
  kill: boolean;
  now: number;
  graceMs?: number;
  access(): Assignment["access"];
}

export const metricsKey = (node: number): string => `metrics-${node}`;

/** The server's side of one node's part of a job: it hands the work over, and fetches logs and outputs. */
export class Member implements Part {
  report: JobReport | undefined;
  lost: Part["lost"];
  aliveAt: number | undefined;
  /** Set once nothing of the job runs on the node. */
  closed: { hasOutputs: boolean } | undefined;
  outputsProblem: string | undefined;
  private pulled = false;
  private readonly drained = new Set<string>();
  /** The agents that have been told; a new one must be told again. */
  private submittedTo: Agent | undefined;
  private answer: { agent: Agent; outputBytes: number } | undefined;
  private closedOn: Agent | undefined;

  constructor(
    readonly link: Link,
    private readonly job: number,
    private readonly files: JobFiles,
    private readonly reconciler: Reconciler,
    private readonly onOutput: () => void,
  ) {}

  get node(): number {
    return this.link.node.rank;
  }

  get name(): string {
    return this.link.name;
  }

  /** Whether the server has all that it will get from the node. */
  get isFinished(): boolean {
    if (this.lost) return true;
    return this.closed !== undefined && this.undrained().length === 0 && (this.pulled || !this.closed.hasOutputs);
  }

  /** Whether it was lost before its outputs or metrics had all arrived. */
  get lostResults(): boolean {
    const { hasOutputs, hasMetrics } = this.report ?? {};
    return (
      this.lost !== undefined &&
      ((hasOutputs === true && !this.pulled) || (hasMetrics === true && !this.drained.has(metricsKey(this.node))))
    );
  }

  /** Whether what happened while the link was down has arrived, or cannot. */
  get hasCaughtUp(): boolean {
    if (this.link.trouble || this.isFinished) return true;
    const arrived = this.streams().reduce((sum, { key }) => sum + this.files.size(key), 0);
    return this.answer !== undefined && this.answer.agent === this.link.agent && arrived >= this.answer.outputBytes;
  }

  accept(report: JobReport): void {
    const local = <T extends StreamReport>(stream: T): T => ({
      ...stream,
      startedAt: this.link.serverTime(stream.startedAt),
      exit: stream.exit && { ...stream.exit, at: this.link.serverTime(stream.exit.at) },
    });
    const { setup, ranks, timedOutAt, faults } = report;
    this.report = {
      ...report,
      setup: setup && local(setup),
      ranks: ranks.map(local),
      faults: faults?.map((fault) => ({ ...fault, at: this.link.serverTime(fault.at) })),
      timedOutAt: timedOutAt && this.link.serverTime(timedOutAt),
    };
  }

  submit(assignment: () => Assignment, started: boolean, onRefusal: (reason: string) => void): void {
    const { agent } = this.link;
    if (!agent || agent === this.submittedTo || this.lost) return;
    this.submittedTo = agent;
    const send = async (): Promise<void> => {
      const outputBytes = await agent.call("submit", {
        assignment: assignment(),
        started: started || this.report !== undefined,
      });
      this.answer = { agent, outputBytes };
      this.onOutput();
    };
    send().catch((error: Error) => agent.isOpen && onRefusal(error.message));
  }

  /** Fetches what output there is, `setup`'s first so that it is read first. */
  followLogs(): void {
    const { agent } = this.link;
    if (!agent || this.lost) return;
    const streams = this.undrained();
    for (const { key, rank } of streams[0]?.rank === undefined ? streams.slice(0, 1) : streams) {
      this.reconciler.background(key, async () => {
        for (;;) {
          const bytes = await agent
            .call("read", { job: this.job, rank, offset: this.files.size(key) })
            .catch(emptyIfGone);
          if (bytes.length === 0 || this.lost) break;
          this.files.append(key, bytes);
          this.onOutput();
        }
        this.drained.add(key);
      });
    }
  }

  /** `now` and `graceMs` are as of this call. */
  finish({ kill, now, graceMs, access }: Closing, progress: TransferProgress): void {
    const { agent } = this.link;
    if (!agent || this.isFinished) return;
    if (agent !== this.closedOn) {
      this.reconciler.background(`close-${this.node}`, async () => {
        // An answer shows that the node outlived whatever ended the job.
        if (kill)
          agent.call("ping", null).then(
            () => (this.aliveAt = now),
            () => {},
          );
        const result = await agent.call("close", { job: this.job, kill, graceMs, access: access() });
        if (result) this.accept(result.report);
        [this.closed, this.closedOn] = [{ hasOutputs: result?.hasOutputs ?? false }, agent];
      });
    } else if (this.closed?.hasOutputs && !this.pulled) {
      this.reconciler.background(`outputs-${this.node}`, () => this.pull(agent, progress));
    }
  }

  private async pull(agent: Agent, progress: TransferProgress): Promise<void> {
    mkdirSync(this.files.dir, { recursive: true });
    const target = new DiskTarget(arrivalDir(this.files, this.node));
    try {
      const skipped = await pullOutputs(agent, this.job, target, progress);
      if (skipped.length > 0) {
        throw new SkyliftError("invalid", `It has files that the account cannot read, such as ${skipped.join(", ")}.`);
      }
    } catch (error) {
      // A cut link or a full disk may pass. A file that cannot be read stays so.
      if (!(error instanceof SkyliftError && error.code === "invalid")) throw error;
      this.outputsProblem = `${error.message} The folder is kept there as ${await agent.call("keepOutputs", { job: this.job })}.`;
    } finally {
      await target.close();
    }
    this.pulled = true;
  }

  private undrained(): { key: string; rank?: number }[] {
    return this.streams().filter(({ key }) => !this.drained.has(key));
  }

  private streams(): { key: string; rank?: number }[] {
    const setup = this.report?.setup ? [{ key: streamKey({ stage: "setup", rank: this.node }) }] : [];
    const ranks = (this.report?.ranks ?? []).map(({ rank }) => ({ key: streamKey({ stage: "run", rank }), rank }));
    const metrics = this.report?.hasMetrics ? [{ key: metricsKey(this.node), rank: metricsRank }] : [];
    return [...setup, ...ranks, ...metrics];
  }
}

function emptyIfGone(error: SkyliftError): Uint8Array {
  if (error.code !== "not_found") throw error;
  return new Uint8Array();
}
