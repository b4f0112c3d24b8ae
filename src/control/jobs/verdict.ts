// What to do with a gang, and how it ended, as pure functions of what its nodes report.
import { constants } from "node:os";
import { formatDuration, formatList } from "../../base/format.js";
import type { Exit, JobReport } from "../../protocol/agent.js";
import { streamKey } from "../../protocol/events.js";
import type { JobStatus } from "../../protocol/status.js";
import type { JobOutcome, JobRecord } from "../../state/records.js";

/** One node's part. Times are on the server's clock. */
export interface Part {
  node: number;
  name: string;
  report?: JobReport;
  /** The server has given up on hearing from it. */
  lost?: { at: number; reason: string };
  /** It is known to have been up at this time. */
  aliveAt?: number;
  /** It was lost with results that a managed job cannot do without, so even its success does not count. */
  lostResults?: boolean;
  /** The job does not wait for it. */
  isAuxiliary?: boolean;
}

export interface GangView {
  parts: readonly Part[];
  cancelledAt: number | null;
  preemption?: JobRecord["preemption"];
  runtimeMs?: number;
}

export type Decision =
  { action: "wait" | "dismiss" } | { action: "release"; ports: number[] } | { action: "end"; kill: boolean };

const failed = (exit: Exit | undefined): exit is Exit => exit !== undefined && exit.code !== 0 && !exit.stopped;

/** How each process that the node started has ended, `setup` first. Undefined for one that still runs. */
export function exitsOf(report: JobReport | undefined): (Exit | undefined)[] {
  return [report?.setup ?? [], report?.ranks ?? []].flat().map(({ exit }) => exit);
}

function hasRestarted({ report }: Part): boolean {
  return exitsOf(report).some((exit) => failed(exit) && exit.lost);
}

export function describePreemption(
  parts: readonly Pick<Part, "node" | "name">[],
  { nodes }: { nodes: number[] },
): string {
  if (nodes.length === 0) return "it was stopped to go on with more nodes";
  const names = parts.flatMap(({ node, name }) => (nodes.includes(node) ? name : []));
  return `${formatList(names)} ${names.length === 1 ? "was" : "were"} pre-empted`;
}

function hasSucceeded({ report, lostResults }: Part): boolean {
  if (lostResults) return false;
  if (report?.phase !== "done" || report.timedOutAt !== undefined || report.interrupted || report.faults) return false;
  return exitsOf(report).every((exit) => exit?.code === 0 || (report.dismissed && exit?.stopped));
}

/** `gang` has the nodes that run ranks, in order. */
export function decide(view: GangView, gang: readonly number[]): Decision {
  const { parts } = view;
  if (parts.every(hasSucceeded)) return { action: "end", kill: false };
  // An earlier server may have begun to end it, for a reason that this one does not know.
  if (causes(view).length > 0 || parts.some(({ report }) => report?.interrupted)) return { action: "end", kill: true };
  const phases = parts.map(({ report }) => report?.phase ?? "queued");
  if (parts.every((part) => part.isAuxiliary || hasSucceeded(part))) return { action: "dismiss" };
  const portOf = new Map(parts.map(({ node, report }) => [node, report?.port]));
  const ports = gang.flatMap((node) => portOf.get(node) ?? []);
  const allSetUp = !phases.includes("queued") && !phases.includes("setup");
  return allSetUp && phases.includes("ready") && ports.length === gang.length
    ? { action: "release", ports }
    : { action: "wait" };
}

/** The status of a job that is under way. */
export function activeStatus(parts: readonly Part[]): JobStatus {
  if (parts.some(({ report }) => report && report.ranks.length > 0)) return "RUNNING";
  return parts.some(({ report }) => report?.setup || report?.phase === "setup") ? "SETTING_UP" : "PENDING";
}

interface Cause {
  at: number;
  status: JobStatus;
  reason: string | null;
  exitCode?: number | null;
  culprit?: string;
  kind?: "loss" | "time";
}

/** Everything that would end the job, earliest first. The rest may well be its consequences. */
function causes({ parts, cancelledAt, preemption, runtimeMs }: GangView): Cause[] {
  const found: Cause[] = cancelledAt === null ? [] : [{ at: cancelledAt, status: "CANCELLED", reason: null }];
  if (preemption)
    found.push({
      at: preemption.at,
      status: "FAILED_DRIVER",
      reason: describePreemption(parts, preemption),
      kind: "loss",
    });
  // When a node goes, the others' ranks fail for want of it, often before the loss is known.
  const followsLoss = (at: number): boolean =>
    parts.some((part) => hasRestarted(part) || (part.lost && !hasSucceeded(part) && (part.aliveAt ?? -Infinity) < at));
  const counts = (exit: Exit | undefined): exit is Exit =>
    failed(exit) && (exit.lost === true || !followsLoss(exit.at));
  const several = parts.length > 1 || (parts[0]?.report?.ranks.length ?? 0) > 1;
  const fromExit = (who: string, exit: Exit, status: JobStatus, culprit: string): Cause => ({
    at: exit.at,
    status: exit.code === null ? "FAILED_DRIVER" : status,
    reason: describeExit(who, exit, several),
    exitCode: exit.code,
    culprit,
    kind: exit.lost ? "loss" : undefined,
  });
  for (const part of parts) {
    const { node, name, report, lost } = part;
    // A node whose ranks succeeded is still needed for the last commit.
    if (lost && (!hasSucceeded(part) || parts.some((other) => other.report?.faults))) {
      found.push({ at: lost.at, status: "FAILED_DRIVER", reason: `${name} was lost: ${lost.reason}`, kind: "loss" });
    }
    if (report?.timedOutAt !== undefined) {
      found.push({
        at: report.timedOutAt,
        status: "FAILED",
        reason: `it reached limits.runtime (${formatDuration(runtimeMs ?? 0)})`,
        kind: "time",
      });
    }
    for (const { at, reason } of report?.faults ?? []) {
      if (!followsLoss(at))
        found.push({ at, status: "FAILED", reason: parts.length > 1 ? `on ${name}, ${reason}` : reason });
    }
    const setup = report?.setup?.exit;
    if (counts(setup)) {
      found.push(
        fromExit(
          `${setup.code === null ? "the job" : "setup"} on ${name}`,
          setup,
          "FAILED_SETUP",
          streamKey({ stage: "setup", rank: node }),
        ),
      );
    }
    for (const { rank, exit } of report?.ranks ?? []) {
      if (counts(exit)) {
        found.push(fromExit(`rank ${rank} on ${name}`, exit, "FAILED", streamKey({ stage: "run", rank })));
      }
    }
  }
  return found.sort((a, b) => a.at - b.at);
}

function describeExit(who: string, { code, problem }: Exit, several: boolean): string {
  const subject = several ? `${who} was the first to fail` : `${who} failed`;
  if (code === null) return `${subject}: ${problem}`;
  const signal = Object.entries(constants.signals).find(([, number]) => number + 128 === code)?.[0];
  const meaning =
    signal === "SIGKILL" ? " (SIGKILL, which often means that memory ran out)" : signal ? ` (${signal})` : "";
  return `${subject}${several ? "," : ""} with exit code ${code}${meaning}${problem ? `; ${problem}` : ""}`;
}

/** How a gang that has been closed on every node ended. */
export function judge(view: GangView): { status: JobStatus; outcome: Omit<JobOutcome, "hasOutputs"> } {
  const ranks = view.parts.flatMap(({ node, report }) =>
    (report?.ranks ?? []).map(({ rank, exit }) => ({
      rank,
      node,
      exit_code: exit?.code ?? null,
      stopped: exit?.stopped ?? false,
    })),
  );
  if (view.parts.every(hasSucceeded)) return { status: "SUCCEEDED", outcome: { exitCode: 0, reason: null, ranks } };
  const unknown: Cause = {
    at: 0,
    status: "FAILED_DRIVER",
    reason: "it was stopped on its nodes, for a reason that was lost with one of them",
    kind: "loss",
  };
  const { status, reason, exitCode = null, culprit, kind } = causes(view)[0] ?? unknown;
  const isLost = (part: Part) =>
    part.lost || exitsOf(part.report).some((exit) => exit?.lost) || view.preemption?.nodes.includes(part.node);
  const lostNodes = kind === "loss" ? view.parts.filter(isLost).map(({ node }) => node) : undefined;
  const stopped = ranks.filter((rank) => rank.stopped).map(({ rank }) => String(rank));
  const aftermath =
    reason && stopped.length > 0 && ranks.length > 1 && !view.preemption
      ? `. Skylift stopped rank${stopped.length > 1 ? "s" : ""} ${formatList(stopped)}`
      : "";
  return {
    status,
    outcome: {
      exitCode,
      reason: reason && reason.replace(/\.$/, "") + aftermath,
      ranks,
      culprit,
      lostNodes,
      timedOut: kind === "time" || undefined,
    },
  };
}
