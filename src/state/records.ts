import type { PlacedNode } from "../plan/placement.js";
import type { Assignment, Capacity, Demand, Stack } from "../protocol/agent.js";
import type { Autostop, JobInfo } from "../protocol/api.js";
import type { ClusterStatus, JobStatus } from "../protocol/status.js";
import type { CheckpointSpec, Mount } from "../protocol/storage.js";
import type { Machine } from "../providers/provider.js";
import type { Resources } from "../task/resources.js";
import type { Role } from "../task/roles.js";

export interface Owned {
  owner: string;
  workspace: string;
}

export interface ClusterRecord extends Owned {
  id: string;
  name: string;
  provider: string;
  infra: string;
  resources: Resources;
  /**
   * What the user wants; `status` is what is so.
   * "discarded" is down whatever results the nodes have, and "forgotten" is that without waiting for them.
   */
  goal: "up" | "stopped" | "down" | "discarded" | "forgotten";
  status: ClusterStatus;
  /** 1 once it has been up, after which its files are worth keeping. */
  wasUp: 0 | 1;
  autostop: Autostop | null;
  /** The stores that its launches have mounted or copied. Null if none ever did. */
  mounts: Mount[] | null;
  /** The mounts' credentials, encrypted, and wiped when the cluster is down. */
  sealedRemotes: string | null;
  /** Why it was stopped when it was to go down. */
  held: string | null;
  /** The managed job's task or the pool that owns it, as "job:ID:TASK" or "pool:ID". */
  manager: string | null;
  idleSince: number;
  createdAt: number;
  /** Set once it is down. The record stays, for its jobs' logs. */
  endedAt: number | null;
}

export interface NodeRecord extends Owned, PlacedNode {
  id: string;
  clusterId: string;
  rank: number;
  /** Set once the provider has made it. */
  machine: Machine | null;
  /** Set once an agent has run on it. */
  home: string | null;
}

export interface StoreRecord extends Owned {
  url: string;
  name: string;
  persistent: 0 | 1;
  /** The credentials for deleting one that is not persistent. */
  sealedRemote: string | null;
  /** When it was made, in the store's own words. */
  birth: string | null;
  createdAt: number;
}

export interface BucketSpec extends Mount {
  /** Set if the task gave a name rather than a URL, so that it is made if need be. */
  named?: { persistent: boolean; sources: string[]; isList: boolean };
}

export interface JobSpec {
  setup?: string;
  run?: string;
  envs: Record<string, string>;
  framework?: Stack;
  numNodes: number;
  roles?: Role[];
  demand: Demand;
  /** For each node, where roles make them differ. */
  demands?: Demand[];
  /** Set if its ranks are function workers, which are of no use without their caller's connection. */
  workers?: {
    /** Ranks on each node. Without it, the framework decides. */
    slots?: number;
    splitsGpus: boolean;
  };
  gpuName?: string;
  runtimeMs?: number;
  graceMs: number;
  git?: { url: string; ref?: string };
  /** A `frozen` one is Skylift's own copy, to which no ignore rules apply. */
  uploads: { path: string; destination: string; frozen?: boolean }[];
  /** The nodes that run `setup`, if not all. */
  setupOn?: number[];
  /** More of the variables that have both prefixes, or other values for them. */
  variables?: Record<string, string | number>;
  attempt?: number;
  folders?: Assignment["folders"];
  exports?: Assignment["exports"];
  /** Lines for /etc/hosts. */
  hosts?: string;
  buckets?: BucketSpec[];
  checkpoint?: CheckpointSpec & { isNamed: boolean };
}

/** A spec that has yet to be fitted to a cluster. */
export interface LooseSpec extends Omit<JobSpec, "demand" | "demands" | "gpuName"> {
  /** Without GPUs it has a slot for each CPU. Where nodes share a machine, this many share its CPUs. */
  sharesCpusWith?: number;
}

export interface JobOutcome {
  exitCode: number | null;
  reason: string | null;
  ranks: JobInfo["ranks"];
  /** The key of the stream whose last lines explain a failure. */
  culprit?: string;
  hasOutputs: boolean;
  /** Set if losing nodes is what ended it. */
  lostNodes?: number[];
  timedOut?: boolean;
  /** A node may have results that nothing else has. */
  unstored?: boolean;
}

export interface JobRecord extends Owned {
  clusterId: string;
  /** From 1 in each cluster. A task with no script only copies files, and gets a negative one that no listing shows. */
  number: number;
  requestId: string;
  name: string | null;
  status: JobStatus;
  spec: JobSpec;
  /** Encrypted, and wiped when the job ends. */
  sealedSecrets: string | null;
  /** For each node, its part of the job or null. Set when the job leaves the server's queue. */
  allotments: (Capacity | null)[] | null;
  notices: string[];
  outcome: JobOutcome | null;
  /** Some of its nodes are being taken away, at `deadline`. With none, it is making way for a larger attempt. */
  preemption: { at: number; deadline: number; nodes: number[] } | null;
  submittedAt: number;
  startedAt: number | null;
  cancelledAt: number | null;
  endedAt: number | null;
}
