import { resolve } from "node:path";
import { resolveHome } from "../base/home.js";
import type {
  Autostop,
  ClusterInfo,
  JobInfo,
  LaunchRequest,
  Plan,
  ProviderCheck,
  SshConfigInfo,
  Submission,
} from "../protocol/api.js";
import type { Validation } from "../task/validate.js";
import { Checkpoints } from "./checkpoints.js";
import { Data } from "./data.js";
import { Job } from "./job.js";
import { ManagedJobs } from "./managed-jobs.js";
import { Server } from "./server.js";
import { Storage } from "./storage.js";
import { Sweeps } from "./sweeps.js";
import {
  type Caller,
  overridesOf,
  relayRemarks,
  type SubmitOptions,
  type TaskInput,
  type TaskOptions,
  taskRequest,
} from "./task-request.js";
import { clusterPath, Transport } from "./transport.js";

export interface SkyliftOptions {
  /** The installation's folder. By default $SKYLIFT_HOME, or ~/.skylift. */
  home?: string;
  /** Where relative paths start. By default the current folder. */
  cwd?: string;
  /** Config files or `key.path=value` settings, as for `--config`. */
  config?: string[];
}

export interface AutostopOptions {
  idleMinutes?: number;
  /** Take the cluster down rather than stop it. */
  down?: boolean;
  waitFor?: Autostop["wait_for"];
}

export interface LaunchOptions extends SubmitOptions {
  /** Used if it exists, and otherwise made. Without a name, a new cluster gets one. */
  cluster?: string;
  autostop?: AutostopOptions;
  /** "if_new" skips `setup` on a cluster that is up already. */
  setup?: LaunchRequest["setup"];
}

/** A client of one installation. Refusals are thrown as SkyliftError. */
export class Skylift {
  readonly jobs: ManagedJobs;
  readonly sweeps: Sweeps;
  readonly server: Server;
  readonly storage: Storage;
  readonly checkpoints: Checkpoints;
  readonly data: Data;
  private readonly transport: Transport;
  private readonly options: SkyliftOptions;

  constructor(options: SkyliftOptions = {}) {
    this.options = options;
    this.transport = new Transport(resolveHome(options.home));
    this.jobs = new ManagedJobs(this.transport, () => this.caller);
    this.sweeps = new Sweeps(this.transport, () => this.caller);
    this.server = new Server(this.transport);
    this.storage = new Storage(this.transport, () => this.caller.cwd);
    this.checkpoints = new Checkpoints(this.storage, this.transport.home, () => this.caller.cwd);
    this.data = new Data(this.storage, () => this.caller.cwd);
  }

  /** Makes or reuses a cluster and submits the task to it. Resolves once the job is recorded. */
  async launch(task: TaskInput, options: LaunchOptions = {}): Promise<Job> {
    return this.submitted(
      await this.transport.json("POST", "/v1/launches", this.launchRequest(task, options)),
      options,
    );
  }

  /** Where `launch` would run the task, best first. Changes nothing. */
  async plan(task: TaskInput, options: LaunchOptions = {}): Promise<Plan> {
    return this.transport.json("POST", "/v1/plans", this.launchRequest(task, options));
  }

  /** Like `launch`, on a cluster that is up, and without `setup` and `file_mounts`. */
  async exec(cluster: string, task: TaskInput, options: SubmitOptions = {}): Promise<Job> {
    return this.submitted(
      await this.transport.json("POST", clusterPath(cluster, "jobs"), taskRequest(task, options, this.caller)),
      options,
    );
  }

  /** With `refresh`, every node is asked first. */
  status({ refresh = false } = {}): Promise<ClusterInfo[]> {
    return this.transport.json("GET", `/v1/clusters${refresh ? "?refresh=true" : ""}`);
  }

  /** The cluster's jobs, newest first. They can be read after it is down, too. */
  async queue(cluster: string): Promise<JobInfo[]> {
    return this.transport.json("GET", clusterPath(cluster, "jobs"));
  }

  /** Without an id, the cluster's newest job. */
  async job(cluster: string, id?: number): Promise<Job> {
    const info = await this.transport.json<JobInfo>("GET", clusterPath(cluster, "jobs", id ?? "latest"));
    return new Job(this.transport, cluster, info.id);
  }

  /** Resolves once none of their processes is left. "latest" is the newest unfinished job. */
  async cancel(cluster: string, jobs: number[] | "all" | "latest"): Promise<JobInfo[]> {
    return this.transport.json("POST", clusterPath(cluster, "cancel"), { jobs });
  }

  /** Ends the cluster's processes and frees what it reserved, but keeps its files. */
  async stop(cluster: string): Promise<void> {
    await this.transport.json("POST", clusterPath(cluster, "stop"), {});
  }

  async start(cluster: string): Promise<void> {
    await this.transport.json("POST", clusterPath(cluster, "start"), {});
  }

  /**
   * Ends the cluster's processes and deletes its files. One with results that are not stored is stopped instead, and
   * this throws. With `purge` those are discarded, and nodes that cannot be reached are left as they are.
   */
  async down(cluster: string, { purge = false } = {}): Promise<void> {
    await this.transport.json("POST", clusterPath(cluster, "down"), { purge });
  }

  /** Null switches it off. */
  async autostop(cluster: string, options: AutostopOptions | null): Promise<void> {
    const autostop = options && {
      idle_minutes: options.idleMinutes ?? 5,
      down: options.down ?? false,
      wait_for: options.waitFor ?? "jobs_and_ssh",
    };
    await this.transport.json("POST", clusterPath(cluster, "autostop"), { autostop });
  }

  /** What each provider has, or just the place that `infra` names. With `gpu`, only matching GPUs are listed. */
  check(filter: { infra?: string; gpu?: string } = {}): Promise<ProviderCheck[]> {
    return this.transport.json("POST", "/v1/checks", { ...this.caller, ...filter });
  }

  /** Checks a task file. Needs no server. */
  async validate(file: string, options: TaskOptions = {}): Promise<Validation> {
    const { validateFile } = await import("../task/validate.js");
    return validateFile(file, this.caller.cwd, overridesOf(options, this.caller.cwd));
  }

  /** The command line that opens a shell on a node, or runs `command` there outside the queue. */
  async shellCommand(
    cluster: string,
    { node = 0, command, tty = false }: { node?: number; command?: string; tty?: boolean } = {},
  ): Promise<string[]> {
    return (
      await this.transport.json<{ argv: string[] }>("POST", clusterPath(cluster, "shell"), { node, command, tty })
    ).argv;
  }

  /** @internal With `include`, records whether the user wants Skylift's entries in their SSH config. */
  sshConfig(include?: boolean): Promise<SshConfigInfo> {
    return this.transport.json("POST", "/v1/ssh-config", { ...this.caller, include });
  }

  /** @internal Waits out a teardown that is due or under way. `held` says why it was stopped instead. */
  settle(cluster: string): Promise<{ gone: boolean; held: string | null }> {
    return this.transport.json("POST", clusterPath(cluster, "settle"), {});
  }

  private get caller(): Caller {
    return { cwd: resolve(this.options.cwd ?? "."), config: this.options.config };
  }

  private launchRequest(task: TaskInput, options: LaunchOptions): LaunchRequest {
    const { cluster, setup, autostop: { idleMinutes, down, waitFor } = {} } = options;
    return {
      ...taskRequest(task, options, this.caller),
      cluster,
      setup,
      autostop: { idle_minutes: idleMinutes, down, wait_for: waitFor },
    };
  }

  private submitted(submission: Submission, options: SubmitOptions): Job {
    const { job, cluster_id } = relayRemarks(submission, options);
    return new Job(this.transport, job.cluster, job.id, cluster_id);
  }
}
