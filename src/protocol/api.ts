// The HTTP API's messages. Replies are what `--json` prints, so their keys are public.
import * as z from "zod";
import { waitForChoices } from "../task/schema/resources.js";
import { clusterStatuses, jobStatuses } from "./status.js";

const time = z.string().describe("ISO 8601, in UTC");
const texts = z.record(z.string(), z.string());
const gpuCounts = z.record(z.string(), z.number());

export const errorReply = z.object({ error: z.object({ code: z.string(), message: z.string() }) });

export const serverInfo = z.object({
  running: z.boolean(),
  pid: z.number().nullable(),
  url: z.string().nullable(),
  version: z.string().nullable(),
});
export type ServerInfo = z.infer<typeof serverInfo>;

export const autostop = z.object({
  idle_minutes: z.number().min(0),
  down: z.boolean(),
  wait_for: z.enum(waitForChoices),
});
export type Autostop = z.infer<typeof autostop>;

export const clusterInfo = z.object({
  name: z.string(),
  status: z.enum(clusterStatuses),
  infra: z.string(),
  num_nodes: z.number(),
  nodes: z.array(
    z.object({ rank: z.number(), ip: z.string().nullable(), host: z.string(), home: z.string().nullable() }),
  ),
  cpus: z.number(),
  accelerators: gpuCounts,
  ports: z.array(z.string()),
  autostop: autostop.nullable(),
  managed_by: z.string().nullable().describe('Such as "job 3" or "pool 1"'),
  owner: z.string(),
  workspace: z.string(),
  launched_at: time,
  problem: z.string().nullable(),
});
export type ClusterInfo = z.infer<typeof clusterInfo>;

export const jobInfo = z.object({
  id: z.number(),
  cluster: z.string(),
  name: z.string().nullable(),
  status: z.enum(jobStatuses),
  exit_code: z.number().nullable().describe("The script's own: 0, or that of the first rank to fail"),
  reason: z.string().nullable(),
  num_nodes: z.number(),
  num_ranks: z.number(),
  cpus: z.number(),
  accelerators: gpuCounts,
  ranks: z.array(
    z.object({ rank: z.number(), node: z.number(), exit_code: z.number().nullable(), stopped: z.boolean() }),
  ),
  has_outputs: z.boolean(),
  checkpoint: z.string().nullable().describe("The URL of its checkpoints' store"),
  owner: z.string(),
  submitted_at: time,
  started_at: time.nullable(),
  ended_at: time.nullable(),
});
export type JobInfo = z.infer<typeof jobInfo>;

/** Where the caller stands: relative paths and the project's config are found from `cwd`. */
export const callerContext = z.object({ cwd: z.string(), config: z.array(z.string()).optional() });

export const taskRequest = callerContext.extend({
  /** A repeat with the same id gets the same job. */
  request_id: z.string().max(100),
  task: z.union([z.string(), z.record(z.string(), z.unknown()), z.array(z.record(z.string(), z.unknown()))]),
  /** The name of the file that `task` is the text of, for messages. */
  file: z.string().optional(),
  overrides: z
    .object({
      name: z.string(),
      num_nodes: z.number(),
      workdir: z.union([z.string(), z.object({ url: z.string(), ref: z.string() }).partial()]),
      resources: z.record(z.string(), z.unknown()),
      envs: texts,
      secrets: texts,
    })
    .partial()
    .optional(),
  /** The caller's variables that say how to reach stores. Only what the task's own stores need is kept. */
  store_env: texts.optional(),
  git_auth: z.object({ token: z.string(), ssh_key_path: z.string() }).partial().optional(),
});
export type TaskRequest = z.infer<typeof taskRequest>;

export const launchRequest = taskRequest.extend({
  cluster: z.string().optional(),
  autostop: autostop.partial().optional(),
  /** "if_new" skips it on a cluster that is up already. */
  setup: z.enum(["always", "if_new", "never"]).optional(),
});
export type LaunchRequest = z.infer<typeof launchRequest>;

export const plan = z.object({
  offers: z.array(
    z.object({
      infra: z.string(),
      instance_type: z.string(),
      use_spot: z.boolean(),
      hourly_cost: z.number(),
      cpus: z.number(),
      accelerators: gpuCounts,
      hosts: z.array(z.string()),
    }),
  ),
  /** Whether the named cluster exists, and would be used as it is. */
  reuses_cluster: z.boolean(),
  notes: z.array(z.string()),
  warnings: z.array(z.string()),
});
export type Plan = z.infer<typeof plan>;

export const submission = z.object({
  job: jobInfo,
  cluster_id: z.string(),
  notes: z.array(z.string()),
  warnings: z.array(z.string()),
});
export type Submission = z.infer<typeof submission>;

export const providerCheck = z.object({
  provider: z.string(),
  ok: z.boolean(),
  /** How to set it up, if it is not. */
  hint: z.string().nullable(),
  hosts: z.array(
    z.object({
      infra: z.string(),
      host: z.string(),
      problem: z.string().nullable(),
      cpus: z.number().nullable(),
      memory_gb: z.number().nullable(),
      gpus: z.array(z.object({ name: z.string(), memory_gb: z.number(), count: z.number(), free: z.number() })),
    }),
  ),
});
export type ProviderCheck = z.infer<typeof providerCheck>;

export const storeInfo = z.object({
  name: z.string(),
  url: z.string(),
  store: z.string(),
  persistent: z.boolean(),
  used_by: z.string().nullable(),
  owner: z.string(),
  created_at: time,
});
export type StoreInfo = z.infer<typeof storeInfo>;

export const sshConfigInfo = z.object({
  /** Skylift's file of entries, and the user's own config. */
  file: z.string(),
  user_file: z.string(),
  aliases: z.array(z.string()),
  /** Null until the user has been asked. */
  included: z.boolean().nullable(),
});
export type SshConfigInfo = z.infer<typeof sshConfigInfo>;

export const eventQuery = z.object({
  /** Tells the cluster from a later one of the same name. */
  cluster_id: z.string().optional(),
  /** Stop once the job's files are in place, once it has ended, or at what there is now. */
  until: z.enum(["queued", "ended", "now"]),
  stages: z.array(z.enum(["setup", "run"])),
  rank: z.int().min(0).optional(),
  node: z.int().min(0).optional(),
  /** Start each stream this many lines before its end. */
  tail: z.int().min(0).optional(),
  /** Where an earlier reading stopped, by `streamKey`. */
  offsets: z.record(z.string(), z.int().min(0)).optional(),
});
export type EventQuery = z.infer<typeof eventQuery>;
