import { SkyliftError } from "../../base/errors.js";
import { plural } from "../../base/format.js";
import { Signal } from "../../base/signal.js";
import type { EventQuery } from "../../protocol/api.js";
import { type StreamId, streamKey, type WireEvent } from "../../protocol/events.js";
import { JobFiles } from "../../state/job-files.js";
import type { ClusterRecord, JobRecord } from "../../state/records.js";
import type { Fleet } from "../clusters/fleet.js";
import { describeJob } from "../views.js";
import { rankCount, streamsOf } from "./layout.js";

const progressMs = 200;
const lastLineCount = 10;

export function checkQuery({ spec, number }: JobRecord, nodeCount: number, { rank, node }: EventQuery): void {
  const refuse = (what: string, wanted: number, count: number, owner: string): never => {
    throw new SkyliftError(
      "invalid",
      `There is no ${what} ${wanted}: ${owner} has ${plural(count, what)}, numbered from 0.`,
    );
  };
  if (rank !== undefined && rank >= rankCount(spec)) refuse("rank", rank, rankCount(spec), `job ${number}`);
  if (node !== undefined && node >= nodeCount) refuse("node", node, nodeCount, "the cluster");
}

/** A rank's `setup` is that of its node. */
function chosenStreams(job: JobRecord, query: EventQuery): StreamId[] {
  const all = streamsOf(job);
  const ofRank = all.find(({ stage, rank }) => stage === "run" && rank === query.rank);
  return all.filter((stream) => {
    const rightRank =
      query.rank === undefined || stream === ofRank || (stream.stage === "setup" && stream.node === ofRank?.node);
    return rightRank && query.stages.includes(stream.stage) && (query.node ?? stream.node) === stream.node;
  });
}

/** A job's story so far, and on as it unfolds. It reads only as fast as it is consumed. */
export async function* jobEvents(
  fleet: Fleet,
  cluster: ClusterRecord,
  stored: JobRecord,
  query: EventQuery,
  abort: AbortSignal,
): AsyncGenerator<[WireEvent, Buffer?]> {
  const { home, store, clock } = fleet.context;
  const gang = fleet.byId(cluster.id)?.queue.gangs.get(stored.number);
  // It may have ended since it was read.
  const job = gang?.job ?? (await store.findJob({ clusterId: cluster.id, number: stored.number })) ?? stored;
  const files = new JobFiles(home, job);
  const offsets = new Map(Object.entries(query.offsets ?? {}));
  for (const key of query.tail ? chosenStreams(job, query).map(streamKey) : []) {
    if (!offsets.has(key)) offsets.set(key, files.tailOffset(key, query.tail ?? 0));
  }
  const changed = gang?.changed ?? new Signal();
  const shown = { status: "", notices: 0, problem: undefined as string | undefined, bytes: 0 };
  const status = (last_lines?: string[]): [WireEvent] => {
    shown.status = job.status;
    return [{ type: "status", job: describeJob(cluster, job), last_lines }];
  };
  let cancelTick: (() => void) | undefined;
  const stopListening = fleet.byId(cluster.id)?.changed.listen(() => changed.notify());

  try {
    for await (const _ of changed.changes(abort)) {
      // Read first: once a job has ended, all its output is here.
      const ended = job.endedAt !== null;
      if (!ended && job.status !== shown.status) yield status();
      const notices = function* (): Generator<[WireEvent]> {
        for (; shown.notices < job.notices.length; shown.notices++) {
          yield [{ type: "notice", text: job.notices[shown.notices] ?? "", number: shown.notices }];
        }
      };
      if (!ended) yield* notices();

      for (const stream of chosenStreams(job, query)) {
        const key = streamKey(stream);
        const end = files.size(key);
        for (let offset = offsets.get(key) ?? 0; offset < end; offset = offsets.get(key) ?? end) {
          const bytes = files.read(key, offset, end);
          offsets.set(key, bytes.length > 0 ? offset + bytes.length : end);
          yield [
            {
              type: "output",
              ...stream,
              of: stream.stage === "run" ? rankCount(job.spec) : (job.allotments?.length ?? 1),
              offset,
              length: bytes.length,
            },
            bytes,
          ];
        }
      }

      if (ended) {
        yield* notices();
        const culprit = job.outcome?.culprit;
        yield status(culprit === undefined ? undefined : files.lastLines(culprit, lastLineCount));
      }
      if (ended || query.until === "now" || (query.until === "queued" && shown.status !== "INIT")) {
        return yield [{ type: "end" }];
      }

      const progress = gang?.progress;
      const problem = gang && (gang.problem ?? fleet.byId(cluster.id)?.ownProblem);
      if (problem !== undefined && problem !== shown.problem) {
        yield [{ type: "notice", text: `${problem} Skylift keeps trying.` }];
      }
      shown.problem = problem;
      if (progress && progress.doneBytes !== shown.bytes && progress.totalBytes > 0) {
        shown.bytes = progress.doneBytes;
        yield [
          {
            type: "progress",
            done_bytes: progress.doneBytes,
            total_bytes: progress.listing > 0 ? null : progress.totalBytes,
            files: progress.files,
          },
        ];
      }
      cancelTick?.();
      if (gang?.isCopying) cancelTick = clock.after(progressMs, () => changed.notify());
    }
  } finally {
    cancelTick?.();
    stopListening?.();
  }
}
