// A job's event stream. Each event is a line of JSON; one of type "output" is followed by its `length` bytes.
import type { JobInfo } from "./api.js";

/** One process's output. `setup` has one stream for each node, `run` one for each rank. */
export interface StreamId {
  stage: "setup" | "run";
  node: number;
  /** For `setup`, the same as `node`. */
  rank: number;
}

export type WireEvent =
  | { type: "status"; job: JobInfo; last_lines?: string[] }
  /** `of` is how many streams the stage has. */
  | ({ type: "output"; of: number; offset: number; length: number } & StreamId)
  /** Kept notices are numbered from 0. One without a number is about something that will pass. */
  | { type: "notice"; text: string; number?: number }
  | { type: "progress"; done_bytes: number; total_bytes: number | null; files: number }
  /** The stream is whole. Without this, it was cut. */
  | { type: "end" };

export function streamKey({ stage, rank }: Pick<StreamId, "stage" | "rank">): string {
  return `${stage}-${rank}`;
}
