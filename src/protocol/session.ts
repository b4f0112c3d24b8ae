// The JSON inside a function session's frames.
import * as z from "zod";
import type { ErrorCode } from "../base/errors.js";
import { taskRequest } from "./api.js";

export const sessionRequest = taskRequest.pick({ cwd: true, config: true, store_env: true, git_auth: true }).extend({
  /** Alternatives, each checked as a PoolSpec. */
  specs: z.array(z.record(z.string(), z.unknown())).min(1).max(64),
  selection: z.enum(["first", "cheapest"]).default("first"),
  runtime: z.discriminatedUnion("language", [
    z.object({ language: z.literal("node") }),
    z.object({
      language: z.literal("python"),
      version: z.string().regex(/^3\.\d+$/),
      executable: z.string(),
      /** A zip file with what a worker imports. */
      archive: z.string(),
    }),
  ]),
});
export type SessionRequest = z.output<typeof sessionRequest>;

/** The first one says that the pool is ready. */
export interface SessionInfo {
  name: string;
  nodes: number;
  max_nodes: number;
  slots: number;
  retries: number;
  /** Which of the request's specs was taken. */
  choice: number;
}

export interface WorkerInfo {
  /** Its ranks work together. */
  is_gang: boolean;
  node: number;
  total_nodes: number;
  head_addr: string;
  head_port: number;
}

/** A worker's first line on each connection. The server replies with its own `received`, as a double. */
export interface WorkerHello {
  pid: number;
  /** How many workers this rank has had before. */
  life: number;
  received: number;
  sent: number;
  port: number;
  /** SIGINT ends its call rather than the process. */
  interruptible: boolean;
  /** Of the worker before it: its exit code as bash gives it, the last call that it began, and whether memory ran out. */
  last_exit: number;
  last_call: number;
  out_of_memory: boolean;
}

export interface CallFailure {
  /** "dismissed" is for an auxiliary role's part of a broadcast, which was stopped since the others had ended. */
  kind: "crashed" | "lost" | "timeout" | "cancelled" | "dismissed";
  message: string;
}

export interface SessionEnd {
  error?: { code: ErrorCode; message: string };
  /** Says for how long the pool stays, if it does. */
  kept?: string;
  /** The jobs that left something in $SKYLIFT_OUT. */
  outputs: { cluster: string; cluster_id: string; job: number }[];
}
