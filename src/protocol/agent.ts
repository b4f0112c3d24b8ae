// What the server and an agent say to each other. The server always runs the agent of its own
// build, so these messages need no version; the agent's journal has one.
import type { RoleName } from "../task/roles.js";
import type { Access, CheckpointCall, CheckpointSpec, FolderCalls, MountOrder } from "./storage.js";
import type { SyncBatch, SyncEntry, SyncPiece, SyncSource, SyncWant } from "./sync.js";

/** What a job needs on each node. Either may be a fraction. */
export interface Demand {
  cpus: number;
  gpus: number;
}

/** What a node has for its jobs. A GPU's `share` is below 1 when the cluster has only part of it. */
export interface Capacity {
  cpus: number;
  gpus: { id: string; share: number }[];
}

export type FrameworkName = "torch" | "jax" | "tensorflow" | "keras" | "ray";

/** Bash that each rank runs around the task's `run`. */
export interface PluginScripts {
  start?: string;
  stop?: string;
  ranks?: "gpu" | "node";
}

export type Plugin = FrameworkName | PluginScripts;
export type Stack = Plugin | Plugin[];

interface Run {
  script: string;
  env: Record<string, string>;
  nodeRank: number;
  ips: string[];
  framework?: Stack;
  /** For each of the gang's nodes. Without it, all have as many ranks as `framework` wants on this one. */
  layout?: { ranks: number; role?: RoleName }[];
  /** Each rank sees only its share of the node's GPUs. */
  splitsGpus?: boolean;
  /** Set on an auxiliary node: how long it may go on once it is dismissed. */
  graceMs?: number;
  /** The node whose files this one is to see. */
  observes?: number;
}

/** A file of a job's, by its path in the job's folder. */
export type MirrorEntry = [path: string, size: number, stamp: string];

/** What an observer asks of the chief's node. */
export interface MirrorCalls {
  /** Oldest first. Waits until the list's digest is another. */
  files(params: { unless: string }): { digest: string; entries: MirrorEntry[] };
  /** A piece from `offset` on, and the file's stamp once it was read. Null if the file is gone. */
  piece(params: { path: string; offset: number }): { bytes: Uint8Array; stamp: string } | null;
}

interface MirrorCall {
  job: number;
  method: keyof MirrorCalls;
  params: unknown;
}

/** One node's part of a job. */
export interface Assignment {
  job: number;
  setup?: { script: string; env: Record<string, string> };
  /** Missing on a node that only runs `setup`. */
  run?: Run;
  /** Never written to the node's disk. */
  secrets: Record<string, string>;
  /** Folders to make before it starts, each with the variable that gets its path. */
  folders?: Record<string, string>;
  /** Paths to hand on. If it succeeds, they come back with its outputs, by their number, in `exportsFolder`. */
  exports?: string[];
  /** `nodes` are the gang's, in order, and `node` is this one. */
  checkpoint?: CheckpointSpec & { nodes: number[]; node: number };
  /** The way to the checkpoint's stores, by URL. Never written to the node's disk. */
  access?: Record<string, Access>;
  demand: Demand;
  /**
   * Set when the server allots. The job then starts `setup` at once and `run` on `release`.
   * Without it the agent queues the job and sees it through alone.
   */
  allotment?: Capacity;
  runtimeMs?: number;
  graceMs: number;
}

export const exportsFolder = ".skylift-exports";
/** The `rank` to read for $SKYLIFT_METRICS. */
export const metricsRank = -1;

export interface Exit {
  /** Null when the process's wrapper died or could not start; `problem` then says why. */
  code: number | null;
  at: number;
  /** Skylift had told it to stop. */
  stopped: boolean;
  problem?: string;
  /** It ended along with its agent, as when the machine restarts. */
  lost?: boolean;
}

/** A process and the file of its output. */
export interface StreamReport {
  startedAt: number;
  exit?: Exit;
}

/** All that an agent knows of a job. Each report replaces the one before. Times are the node's. */
export interface JobReport {
  job: number;
  /** Waiting for resources, in `setup`, waiting for `release`, in `run`, or with no process or upload left to wait for. */
  phase: "queued" | "setup" | "ready" | "run" | "done";
  /** A free port on this node, for the ranks to meet on. */
  port?: number;
  setup?: StreamReport;
  ranks: (StreamReport & { rank: number })[];
  hasMetrics?: boolean;
  /** Told once it is done. */
  hasOutputs?: boolean;
  timedOutAt?: number;
  /** It was stopped before every script had run to its end. */
  interrupted?: boolean;
  /** It is auxiliary and the others have succeeded, so being stopped is no failure. */
  dismissed?: boolean;
  /** What went wrong with its mounts or checkpoints. */
  faults?: { at: number; reason: string }[];
  notices?: string[];
}

export interface AgentCalls {
  /** Stops and forgets every job but `jobs`. */
  hello(params: { cluster: string; capacity: Capacity; jobs: number[] }): { home: string };
  /** The node's clock. */
  ping(params: null): number;
  /**
   * Safe to repeat. With `started`, an unknown job is refused rather than run a second time.
   * Gives how many bytes of output the job has so far.
   */
  submit(params: { assignment: Assignment; started: boolean }): number;
  /** `ports` has a free one for each of the gang's nodes. */
  release(params: { job: number; ports: number[] }): null;
  /** Starts an auxiliary node's grace period. */
  dismiss(params: { job: number }): null;
  mirror(params: MirrorCall): unknown;
  /** Joins a tunnel of the channel to the socket of a rank's function worker. Waits for one to listen. */
  openTunnel(params: { job: number; rank: number; tunnel: number }): null;
  /** Returns once the worker can read all that was sent before, and all that it had written has been passed on. */
  flushTunnel(params: { tunnel: number }): null;
  /** Signals the process group of a worker of the job. */
  signalWorker(params: { job: number; pid: number; signal: "SIGINT" | "SIGKILL" }): null;
  /** Output from `offset` on. Waits for some; empty once there will be no more. No `rank` means setup's. */
  read(params: { job: number; rank?: number; offset: number }): Uint8Array;
  /**
   * Ends the job here and frees its resources. With `kill`, returns once its last descendant is gone
   * and what it had saved is stored. `graceMs` replaces the job's own; a later call can only shorten it.
   */
  close(
    params: Pick<Assignment, "job" | "access"> & { kill: boolean; graceMs?: number },
  ): { report: JobReport; hasOutputs: boolean } | null;
  /** Outputs that the server has not fetched are kept. */
  forget(params: { job: number }): null;
  /** The path of a program that opens a shell in the cluster, or runs its argument there. */
  prepareShell(params: null): string;
  /** Adds lines to the /etc/hosts that jobs see. Gives false where the node cannot. */
  setHosts(params: { lines: string }): boolean;
  /** Whether someone has a shell open in the cluster. */
  hasSessions(params: null): boolean;
  /**
   * Ends every process of the cluster on this node, and then the agent. With `erase`, deletes its files too,
   * unless it has results that are not stored, which it then lists. `mounts` let it try to store them.
   */
  shutdown(params: { erase: "never" | "if_stored" | "always"; graceMs: number; mounts: MountOrder[] }): string[];

  /** `noFuse` says why the node cannot mount. */
  storageTools(params: null): { noFuse: string | null; hasRclone: boolean; platform: string };
  /** Makes these the node's mounts, and leaves alone those that are so already. Gives notices. */
  setMounts(params: { mounts: MountOrder[] }): string[];
  /** Copies a bucket's objects to their destination. Gives how many bytes that took. `id` is for `progress` and `cancelFill`. */
  fill(params: { id: string; mount: MountOrder }): { fetched: number; total: number };
  cancelFill(params: { id: string }): null;
  checkpoint(params: CheckpointCall): unknown;

  /** These open a transfer and give its number. */
  openTarget(params: { destination: string }): number;
  openRclone(params: null): number;
  /** Puts in place the program that `openRclone` has received. */
  installRclone(params: null): null;
  openOutputs(params: { job: number }): number;
  /** Says that the server has the outputs. Gives the first few that the transfer could not read. */
  finishOutputs(params: { job: number; transfer: number }): string[];
  /** Moves a job's outputs into the cluster's home, where forgetting the job leaves them. Gives the place. */
  keepOutputs(params: { job: number }): string;
  offer(params: { transfer: number; entries: SyncEntry[] }): SyncWant[];
  write(params: { transfer: number; pieces: SyncPiece[] }): null;
  finish(params: { transfer: number }): null;
  list(params: { transfer: number }): SyncBatch;
  fetch(params: { transfer: number; wants: Parameters<SyncSource["read"]>[0] }): SyncPiece[];
  closeTransfer(params: { transfer: number }): null;
}

export interface ServerCalls extends FolderCalls {
  report(params: JobReport): null;
  progress(params: { id: string; done: number; total: number }): null;
  /** Passes a call on to another node of the job. */
  relay(params: CheckpointCall & { node: number }): unknown;
  relayMirror(params: MirrorCall & { node: number }): unknown;
}
