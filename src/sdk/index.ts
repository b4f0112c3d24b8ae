/// <reference lib="esnext.disposable" preserve="true" />
// The public API. What is exported here is kept working in every later release.
export { type ErrorCode, SkyliftError } from "../base/errors.js";
export type { Dataset } from "../data/manifest.js";
export type { PackOptions, SourceOptions } from "../data/options.js";
export type { ClusterInfo, JobInfo, Plan, ProviderCheck, ServerInfo, StoreInfo } from "../protocol/api.js";
export type { ManagedJobInfo, ManagedTaskInfo, PoolInfo, SweepInfo, TrialInfo } from "../protocol/managed.js";
export type { ClusterStatus, JobStatus, ManagedStatus } from "../protocol/status.js";
export type { StoreEntry } from "../storage/buckets.js";
export type { CheckpointInfo } from "../storage/checkpoints/browse.js";
export type { TaskOverrides } from "../task/overrides.js";
export type { Validation } from "../task/validate.js";
export type { Checkpoints } from "./checkpoints.js";
export type { Data } from "./data.js";
export type { EventOptions, Job, JobEvent } from "./job.js";
export type { ManagedEvent, ManagedEventOptions, ManagedJob } from "./managed-job.js";
export type { JobPools, ManagedJobs, ManagedOptions } from "./managed-jobs.js";
export { CallError } from "./pool/call-error.js";
export { type LoadOptions, Pool, type PoolOptions, type PoolSpec } from "./pool/pool.js";
export type { PoolOutput } from "./pool/printer.js";
export type { CallOptions, Remote, RemoteFunction } from "./pool/remote.js";
export type { Server } from "./server.js";
export {
  type AutostopOptions,
  type LaunchOptions,
  Skylift,
  type SkyliftOptions,
} from "./skylift.js";
export type { Storage, TransferOptions } from "./storage.js";
export type { Sweep, Sweeps } from "./sweeps.js";
export type { PipelineInput, SubmitOptions, TaskFields, TaskInput, TaskOptions } from "./task-request.js";
