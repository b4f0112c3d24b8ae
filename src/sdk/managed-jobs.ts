import type { ManagedJobInfo, ManagedSubmission, ManagedTaskInfo, PoolInfo, PoolReply } from "../protocol/managed.js";
import { ManagedJob } from "./managed-job.js";
import {
  type Caller,
  type PipelineInput,
  relayRemarks,
  type SubmitOptions,
  type TaskInput,
  taskRequest,
} from "./task-request.js";
import { queryOf, type Transport } from "./transport.js";

export interface ManagedOptions extends SubmitOptions {
  /** Run it on a worker of this job pool. */
  pool?: string;
  /** A URL that gets a POST when it ends. */
  webhook?: string;
}

/** Managed jobs and pipelines. */
export class ManagedJobs {
  readonly pools: JobPools;

  /** @internal */
  constructor(
    private readonly transport: Transport,
    private readonly caller: () => Caller,
  ) {
    this.pools = new JobPools(transport, caller);
  }

  /** Resolves once the job is recorded, with its files as they are now. */
  async launch(task: TaskInput | PipelineInput, options: ManagedOptions = {}): Promise<ManagedJob> {
    return (await this.launchMany(task, 1, options))[0] as ManagedJob;
  }

  /** `count` jobs of one task, which $SKYLIFT_JOB_RANK tells apart. */
  async launchMany(
    task: TaskInput | PipelineInput,
    count: number,
    options: ManagedOptions = {},
  ): Promise<ManagedJob[]> {
    const request = {
      ...taskRequest(task, options, this.caller()),
      pool: options.pool,
      webhook: options.webhook,
      num_jobs: count,
    };
    const { ids } = relayRemarks(
      await this.transport.json<ManagedSubmission>("POST", "/v1/managed-jobs", request),
      options,
    );
    return ids.map((id) => new ManagedJob(this.transport, id));
  }

  /** A row for each task, the newest job's first. `limit` counts jobs. */
  queue(filter: { name?: string; limit?: number; unfinished?: boolean } = {}): Promise<ManagedTaskInfo[]> {
    return this.transport.json("GET", `/v1/managed-jobs${queryOf(filter)}`);
  }

  /** By id, or the newest of a name, or the newest of all. */
  async get(idOrName?: number | string): Promise<ManagedJob> {
    const path = typeof idOrName === "number" ? idOrName : `latest${queryOf({ name: idOrName })}`;
    return new ManagedJob(
      this.transport,
      (await this.transport.json<ManagedJobInfo>("GET", `/v1/managed-jobs/${path}`)).id,
    );
  }

  /** Those of `ids`, and the unfinished ones that match any of the rest. */
  cancel(which: { ids?: number[]; name?: string; pool?: string; all?: boolean }): Promise<ManagedJobInfo[]> {
    return this.transport.json("POST", "/v1/managed-jobs/cancel", which);
  }
}

/** Warm workers for managed jobs. */
export class JobPools {
  /** @internal */
  constructor(
    private readonly transport: Transport,
    private readonly caller: () => Caller,
  ) {}

  /** Makes a pool, or gives it a new version. The name is the task's by default. It does not wait for the workers. */
  async apply(task: TaskInput, options: SubmitOptions & { name?: string; workers?: number } = {}): Promise<PoolInfo> {
    const request = { ...taskRequest(task, options, this.caller()), name: options.name, workers: options.workers };
    return relayRemarks(await this.transport.json<PoolReply>("POST", "/v1/pools", request), options).pool;
  }

  async resize(name: string, workers: number): Promise<PoolInfo> {
    const request = { ...taskRequest({}, {}, this.caller()), task: undefined, name, workers };
    return (await this.transport.json<PoolReply>("POST", "/v1/pools", request)).pool;
  }

  /** All, or the one of that name. */
  status(name?: string): Promise<PoolInfo[]> {
    return this.transport.json("GET", `/v1/pools${queryOf({ name })}`);
  }

  /** Cancels its jobs, and takes its workers down. */
  async down(name: string): Promise<void> {
    await this.transport.json("POST", "/v1/pools/down", { name });
  }
}
