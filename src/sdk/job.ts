import { mkdirSync } from "node:fs";
import { resolve } from "node:path";
import { sleep } from "../base/clock.js";
import { explain, messageOf, SkyliftError } from "../base/errors.js";
import { expandTilde } from "../base/home.js";
import type { EventQuery, JobInfo } from "../protocol/api.js";
import { streamKey } from "../protocol/events.js";
import { readEvents } from "./event-stream.js";
import { LineSplitter } from "./lines.js";
import { clusterPath, isCutOff, type Transport } from "./transport.js";

export type JobEvent =
  /** `lastLines` are those of the first rank to fail. */
  | { type: "status"; job: JobInfo; lastLines?: string[] }
  /** For `setup`, `rank` is the node. `ranks` is how many the stage has. */
  | {
      type: "output";
      stage: "setup" | "run";
      node: number;
      rank: number;
      ranks: number;
      offset: number;
      bytes: Uint8Array;
    }
  | { type: "notice"; text: string }
  /** Of files on their way to or from the nodes. The total is null until they have all been found. */
  | { type: "progress"; doneBytes: number; totalBytes: number | null; files: number };

export interface EventOptions {
  /** Go on until the job has ended (the default), until its files are copied, or give only what there is now. */
  until?: "ended" | "queued" | "now";
  /** Whose output to give. Both by default. */
  stages?: ("setup" | "run")[];
  rank?: number;
  node?: number;
  /** Start each rank's output this many lines before its present end. */
  tail?: number;
  signal?: AbortSignal;
}

const maxIdleCutOffs = 20;

/** A job on a cluster. It runs whether or not anything holds on to this. */
export class Job {
  /** @internal */
  constructor(
    private readonly transport: Transport,
    readonly cluster: string,
    readonly id: number,
    private readonly clusterId?: string,
  ) {}

  info(): Promise<JobInfo> {
    return this.transport.json("GET", this.path());
  }

  /** Status changes and output, from the start. Every byte comes once, even if the server restarts meanwhile. */
  async *events({
    until = "ended",
    stages = ["setup", "run"],
    signal,
    ...filter
  }: EventOptions = {}): AsyncGenerator<JobEvent> {
    const query: EventQuery = { ...filter, until, stages, cluster_id: this.clusterId };
    const offsets: Record<string, number> = {};
    const seen = { status: "", notices: 0 };
    for (let cutOffs = 0; cutOffs < maxIdleCutOffs; cutOffs++) {
      const call = {
        method: "POST",
        path: clusterPath(this.cluster, "jobs", this.id, "events"),
        body: { ...query, offsets },
        signal,
      } as const;
      try {
        for await (const [event, bytes] of readEvents(await this.transport.call(call, (reply) => reply))) {
          if (event.type === "end") return;
          if (event.type === "output") {
            cutOffs = 0;
            offsets[streamKey(event)] = event.offset + bytes.length;
            const { stage, node, rank, offset } = event;
            yield { type: "output", stage, node, rank, ranks: event.of, offset, bytes };
          } else if (event.type === "progress") {
            yield { type: "progress", doneBytes: event.done_bytes, totalBytes: event.total_bytes, files: event.files };
          } else if (event.type === "notice") {
            if (event.number === undefined || event.number === seen.notices) yield { type: "notice", text: event.text };
            if (event.number === seen.notices) seen.notices++;
          } else if (event.job.status !== seen.status) {
            seen.status = event.job.status;
            yield { type: "status", job: event.job, lastLines: event.last_lines };
          }
        }
      } catch (error) {
        signal?.throwIfAborted();
        if (!isCutOff(error)) throw error;
      }
      await sleep(100);
    }
    throw this.transport.noAnswer();
  }

  /** The job's output as lines of text, without their endings. */
  async *logs(options: EventOptions = {}): AsyncGenerator<string> {
    const streams = new Map<string, LineSplitter>();
    const text = (line: Buffer): string => line.toString().replace(/\r?\n?$/, "");
    for await (const event of this.events(options)) {
      if (event.type !== "output") continue;
      const splitter = streams.get(streamKey(event)) ?? new LineSplitter();
      streams.set(streamKey(event), splitter);
      yield* splitter.push(event.bytes).map(text);
    }
    for (const splitter of streams.values()) yield* splitter.flush().map(text);
  }

  /** Resolves when the job has ended, however it ended. */
  async wait({ signal }: { signal?: AbortSignal } = {}): Promise<JobInfo> {
    let last: JobInfo | undefined;
    for await (const event of this.events({ stages: [], signal })) if (event.type === "status") last = event.job;
    return last ?? this.info();
  }

  /** Resolves once none of its processes is left. */
  async cancel(): Promise<JobInfo> {
    const [job] = await this.transport.json<[JobInfo]>("POST", clusterPath(this.cluster, "cancel"), {
      jobs: [this.id],
      cluster_id: this.clusterId,
    });
    return job;
  }

  /** Copies what the job left in $SKYLIFT_OUT into `folder`, and gives that folder's full path. */
  async download(folder: string): Promise<string> {
    const [{ extract }, { pipeline }] = await Promise.all([import("tar"), import("node:stream/promises")]);
    const cwd = resolve(expandTilde(folder));
    await this.transport.call({ method: "GET", path: this.path("outputs") }, async (archive) => {
      try {
        mkdirSync(cwd, { recursive: true });
        // The server packs a real folder, so its paths are safe, and its links may lead anywhere.
        await pipeline(archive, extract({ cwd, strict: true, preservePaths: true, preserveOwner: false }));
      } catch (error) {
        if (isCutOff(error)) throw error;
        const known = explain(error, cwd);
        throw known.code === "disk_full"
          ? known
          : new SkyliftError(
              "invalid",
              `Cannot write the outputs to ${cwd}: ${messageOf(error)}. ` +
                `Choose another folder: skylift download ${this.cluster} ${this.id} --outputs-dir FOLDER`,
            );
      }
    });
    return cwd;
  }

  private path(...rest: string[]): string {
    return (
      clusterPath(this.cluster, "jobs", this.id, ...rest) + (this.clusterId ? `?cluster_id=${this.clusterId}` : "")
    );
  }
}
