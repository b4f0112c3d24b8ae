import type { Request } from "../plan/fit.js";
import type { ManagedStatus } from "../protocol/status.js";
import type { Halving } from "../search/halving.js";
import type { Search } from "../search/index.js";
import type { Params } from "../search/space.js";
import type { Config } from "../task/config.js";
import type { LooseSpec, Owned } from "./records.js";

/** A task as it was submitted: all that is needed to run it later, on nodes that are yet to be chosen. */
export interface Recipe extends Request {
  spec: LooseSpec;
  /** The submitter's settings for finding machines. */
  config: Pick<Config, "allowed_clouds" | "provision" | "ssh">;
}

export interface TaskPlan extends Recipe {
  /** The tasks that must succeed first. */
  parents: number[];
  /** `path` is the number of one of the parent's `exports`. */
  inputs: { parent: number; path: number; to: string }[];
  /** Set on a task that is stopped this long after the primary ones have ended. */
  auxiliaryMs?: number;
  maxRestarts: number;
  restartCodes: number[];
}

export interface Metric {
  name: string;
  goal: "min" | "max";
  halving?: Halving;
}

export interface ManagedPlan {
  tasks: TaskPlan[];
  /** Its tasks start together, and know each other's addresses. */
  isGroup?: boolean;
  /** For all of its tasks together. */
  runtimeMs?: number;
  /** Which of the jobs that were submitted together it is. */
  batch?: { rank: number; size: number };
  /** A trial fails unless it reports this. */
  metric?: Metric;
}

export interface Attempt {
  clusterId: string;
  cluster: string;
  job: number;
  /** Their ids, by rank. */
  nodes: string[];
  submittedAt: number;
  /** The rest is set when it has ended. */
  end?: "succeeded" | "failed" | "lost" | "resized" | "cancelled";
  startedAt?: number | null;
  endedAt?: number;
  exitCode?: number | null;
  reason?: string | null;
}

export interface TaskState {
  name: string | null;
  isAuxiliary?: boolean;
  attempts: Attempt[];
  /** How many attempts there were at the last `retry`, and how many retries there have been that followed one. */
  retried?: { attempts: number; times: number };
  /** Restarts after its own failures, since the last `retry`. */
  restarts: number;
  /** The ids of the nodes that have run `setup` and are fit for another attempt. */
  keptNodes: string[];
  /** Set once it is known how the task ends. That shows only at `endedAt`, once its nodes have been given up. */
  verdict?: { status: ManagedStatus; reason: string | null; unstored?: boolean };
  endedAt?: number;
  /** A trial's last value of the metric, and its losses at the rungs of early stopping. */
  value?: number | null;
  rungs?: number[];
}

export interface ManagedRecord extends Owned {
  id: number;
  requestId: string;
  name: string | null;
  priority: number;
  plan: ManagedPlan;
  tasks: TaskState[];
  /** A list with each task's secrets, encrypted. */
  sealedSecrets: string | null;
  /** The folder of its frozen files. */
  frozen: string | null;
  /** 0 once its secrets and files have been cleared away. */
  retryable: 0 | 1;
  sealedWebhook: string | null;
  /** 1 from its end until the webhook has been told. */
  owesReport: 0 | 1;
  poolId: number | null;
  sweepId: number | null;
  trial: { number: number; params: Params } | null;
  submittedAt: number;
  cancelledAt: number | null;
  cancelReason: string | null;
  endedAt: number | null;
}

export interface PoolPolicy {
  min: number;
  max: number;
  /** It grows while at least this many jobs have waited for `upMs`, and drops a worker that has been idle for `downMs`. */
  threshold: number;
  upMs: number;
  downMs: number;
  /** Set on a pool for remote functions, which serves one client at a time. */
  lease?: {
    fingerprint: string;
    /** Which of the client's alternatives it is. */
    choice: number;
    ttlMs: number;
    /** When it goes down, as of the last time that a client left it. */
    expiresAt?: number;
  };
}

export interface PoolRecord extends Owned {
  id: number;
  name: string;
  /** Goes up with each new recipe. */
  version: number;
  recipe: Recipe;
  policy: PoolPolicy;
  priority: number;
  sealedSecrets: string | null;
  frozen: string | null;
  sweepId: number | null;
  /** Why this version's workers cannot be made. */
  failure: { status: ManagedStatus; reason: string } | null;
  createdAt: number;
  closedAt: number | null;
  endedAt: number | null;
}

export interface SweepRecord extends Owned {
  id: number;
  requestId: string;
  name: string;
  search: Search;
  metric: Metric;
  parallel: number;
  priority: number;
  /** What each trial starts from. */
  plan: TaskPlan;
  poolId: number;
  sealedSecrets: string | null;
  sealedWebhook: string | null;
  owesReport: 0 | 1;
  verdict: { status: ManagedStatus; reason: string | null } | null;
  submittedAt: number;
  cancelledAt: number | null;
  endedAt: number | null;
}
