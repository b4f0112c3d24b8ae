// The HTTP API's messages for managed jobs, pools and sweeps. Replies are what `--json` prints, so their keys are public.
import * as z from "zod";
import { taskRequest } from "./api.js";
import { managedStatuses } from "./status.js";

const maxBatchJobs = 10_000;

const time = z.string().describe("ISO 8601, in UTC");
const status = z.enum(managedStatuses);
const remarks = { notes: z.array(z.string()), warnings: z.array(z.string()) };
const webhook = z.string().optional();

export const managedRequest = taskRequest.extend({
  pool: z.string().optional(),
  num_jobs: z.int().min(1).max(maxBatchJobs).optional(),
  webhook,
});
export type ManagedRequest = z.infer<typeof managedRequest>;

export const managedSubmission = z.object({ ids: z.array(z.number()), ...remarks });
export type ManagedSubmission = z.infer<typeof managedSubmission>;

/** One task of a managed job. */
export const managedTaskInfo = z.object({
  id: z.number(),
  name: z.string().nullable(),
  task: z.string().nullable(),
  task_id: z.number().describe("Its place in the file, from 0"),
  status,
  recoveries: z.number(),
  cluster: z.string().nullable().describe("That of its latest attempt"),
  exit_code: z.number().nullable(),
  reason: z.string().nullable().describe("Why it ended as it did, or what it waits for"),
  priority: z.number(),
  pool: z.string().nullable(),
  owner: z.string(),
  submitted_at: time,
  started_at: time.nullable(),
  ended_at: time.nullable(),
  runtime_seconds: z.number().describe("On machines, over all attempts"),
});
export type ManagedTaskInfo = z.infer<typeof managedTaskInfo>;

const attemptInfo = z.object({
  number: z.number(),
  cluster: z.string(),
  cluster_id: z.string(),
  job: z.number(),
  submitted_at: time,
  started_at: time.nullable(),
  ended_at: time.nullable(),
  end: z.enum(["succeeded", "failed", "lost", "resized", "cancelled"]).nullable(),
  exit_code: z.number().nullable(),
  reason: z.string().nullable(),
});
export type AttemptInfo = z.infer<typeof attemptInfo>;

export const managedJobInfo = z.object({
  id: z.number(),
  name: z.string().nullable(),
  status,
  tasks: z.array(
    managedTaskInfo.extend({
      depends_on: z.array(z.number()),
      attempts: z.array(attemptInfo),
      checkpoint: z.string().nullable(),
    }),
  ),
  submitted_at: time,
  ended_at: time.nullable(),
  revision: z.string().describe("Changes whenever a status, a reason or an attempt does"),
});
export type ManagedJobInfo = z.infer<typeof managedJobInfo>;

export const poolRequest = taskRequest
  .partial({ task: true })
  .extend({ name: z.string().optional(), workers: z.int().min(0).max(10_000).optional() });
export type PoolRequest = z.infer<typeof poolRequest>;

export const poolInfo = z.object({
  name: z.string(),
  status: z.enum(["STARTING", "READY", "NO_WORKERS", "FAILED", "SHUTTING_DOWN"]),
  version: z.number(),
  min_workers: z.number(),
  max_workers: z.number(),
  waiting_jobs: z.number(),
  workers: z.array(
    z.object({
      cluster: z.string(),
      cluster_id: z.string(),
      version: z.number(),
      status: z.enum(["STARTING", "READY", "NOT_READY", "SHUTTING_DOWN"]),
      infra: z.string(),
      jobs: z.array(z.number()),
    }),
  ),
  reason: z.string().nullable(),
  owner: z.string(),
  created_at: time,
});
export type PoolInfo = z.infer<typeof poolInfo>;

export const poolReply = z.object({ pool: poolInfo, ...remarks });
export type PoolReply = z.infer<typeof poolReply>;

export const sweepRequest = taskRequest.extend({ webhook });
export type SweepRequest = z.infer<typeof sweepRequest>;

export const sweepSubmission = z.object({ id: z.number(), name: z.string(), ...remarks });
export type SweepSubmission = z.infer<typeof sweepSubmission>;

const trialInfo = z.object({
  number: z.number().describe("From 1, in the order made"),
  job: z.number().describe("The managed job that it is"),
  params: z.record(z.string(), z.unknown()),
  value: z.number().nullable(),
  status,
  reason: z.string().nullable(),
  runtime_seconds: z.number(),
});
export type TrialInfo = z.infer<typeof trialInfo>;

export const sweepInfo = z.object({
  id: z.number(),
  name: z.string(),
  status,
  reason: z.string().nullable(),
  metric: z.object({ name: z.string(), goal: z.enum(["min", "max"]) }),
  search: z.string(),
  total_trials: z.number(),
  ended_trials: z.number(),
  best: trialInfo.nullable(),
  trials: z.array(trialInfo),
  owner: z.string(),
  submitted_at: time,
  ended_at: time.nullable(),
});
export type SweepInfo = z.infer<typeof sweepInfo>;
