import { join } from "node:path";
import { SkyliftError } from "../base/errors.js";
import { Merger } from "../base/merge.js";
import { Signal } from "../base/signal.js";
import type { AttemptInfo, ManagedJobInfo } from "../protocol/managed.js";
import { type EventOptions, Job, type JobEvent } from "./job.js";
import { readJson, type Transport } from "./transport.js";

type TaskInfo = ManagedJobInfo["tasks"][number];

export type ManagedEvent =
  | { type: "job"; job: ManagedJobInfo }
  /** An attempt's events follow its own, and precede the next attempt's of that task. */
  | { type: "attempt"; task: number; attempt: AttemptInfo }
  | (JobEvent & { task: number; attempt: number });

export interface ManagedEventOptions extends Omit<EventOptions, "until"> {
  /** Go on until the job has ended (the default), or give only what there is now. */
  until?: "ended" | "now";
  /** Only this task, by name or by its place in the file, from 0. */
  task?: string | number;
  /** Only this attempt, or with "new" only those that have not ended yet. */
  attempt?: number | "new";
}

/** A job that gets its own nodes and outlives them. It goes on whether or not anything holds on to this. */
export class ManagedJob {
  /** @internal */
  constructor(
    private readonly transport: Transport,
    readonly id: number,
  ) {}

  info(): Promise<ManagedJobInfo> {
    return this.transport.json("GET", this.path);
  }

  /** Resolves when the job has ended, however it ended, and has given up its nodes. */
  async wait({ signal }: { signal?: AbortSignal } = {}): Promise<ManagedJobInfo> {
    let job = await this.info();
    while (job.ended_at === null) job = await this.next(job, signal);
    return job;
  }

  /** The job on a cluster that is one attempt: by default the latest, of the only task. Its logs stay readable. */
  async attempt({ task, attempt }: { task?: string | number; attempt?: number } = {}): Promise<Job> {
    const job = await this.info();
    const [only, another] = chooseTasks(job, task);
    if (another)
      throw new SkyliftError("invalid", `Managed job ${this.id} has several tasks. Name one: ${taskList(job)}.`);
    return this.jobOf(chooseAttempt(job, only as TaskInfo, attempt));
  }

  /** Changes of status, and every attempt's events from the start. Tasks that run at once are interleaved. */
  async *events({
    until = "ended",
    task: wanted,
    attempt: which,
    signal,
    ...options
  }: ManagedEventOptions = {}): AsyncGenerator<ManagedEvent> {
    const done = new AbortController();
    const abort = signal ? AbortSignal.any([signal, done.signal]) : done.signal;
    let job = await this.info();
    const chosen = chooseTasks(job, wanted);
    if (typeof which === "number")
      chooseAttempt(job, chosen.find(({ attempts }) => attempts.length >= which) ?? (chosen[0] as TaskInfo), which);
    const [changed, merger, self] = [new Signal(), new Merger<ManagedEvent>(), this];
    const isOver = (task: number): boolean => until === "now" || job.tasks[task]?.ended_at !== null;
    const streamed = new Set<number>();

    async function* ofTask({ task_id: task, attempts, depends_on }: TaskInfo): AsyncGenerator<ManagedEvent> {
      await changed.until(
        () => depends_on.every((parent) => streamed.has(parent) || !chosen.some(({ task_id }) => task_id === parent)),
        abort,
      );
      const first = which === "new" ? attempts.filter(({ end }) => end).length : (which ?? 1) - 1;
      for (let index = first; typeof which !== "number" || index < which; index++) {
        const attempt = await changed.until(
          () => job.tasks[task]?.attempts[index] ?? (isOver(task) ? null : undefined),
          abort,
        );
        if (!attempt) break;
        yield { type: "attempt", task, attempt };
        for await (const event of self.jobOf(attempt).events({ ...options, until, signal: abort }))
          yield { ...event, task, attempt: attempt.number };
      }
      streamed.add(task);
      changed.notify();
    }

    async function* ofJob(): AsyncGenerator<ManagedEvent> {
      const isWanted = ({ task_id }: TaskInfo): boolean =>
        !isOver(task_id) && !(typeof which === "number" && job.tasks[task_id]?.attempts[which - 1]?.end);
      for (yield { type: "job", job }; chosen.some(isWanted); yield { type: "job", job }) {
        job = await self.next(job, abort);
        changed.notify();
      }
    }

    merger.add(ofJob());
    for (const task of chosen) merger.add(ofTask(task));
    try {
      yield* merger;
    } finally {
      done.abort();
    }
  }

  /** Resolves once its nodes are gone, or it is held up by one that does not answer. */
  async cancel(): Promise<ManagedJobInfo> {
    const [job] = await this.transport.json<[ManagedJobInfo]>("POST", "/v1/managed-jobs/cancel", { ids: [this.id] });
    return job;
  }

  /** Runs again the tasks that did not succeed, from their checkpoints. */
  retry(): Promise<ManagedJobInfo> {
    return this.transport.json("POST", `${this.path}/retry`, {});
  }

  /** Takes its nodes away as a cloud would, or just `node`: at once, or after a notice, which is SIGTERM. */
  preempt({ noticeSeconds, node }: { noticeSeconds?: number; node?: number } = {}): Promise<ManagedJobInfo> {
    return this.transport.json("POST", `${this.path}/preempt`, { notice_seconds: noticeSeconds, node });
  }

  /** Copies the last attempt's $SKYLIFT_OUT into `folder`, with a folder in it for each task if there are several. Gives those filled. */
  async download(folder: string, { task }: { task?: string | number } = {}): Promise<string[]> {
    const job = await this.info();
    const chosen = chooseTasks(job, task);
    const filled: string[] = [];
    for (const { task: name, task_id, attempts, ended_at } of chosen) {
      const attempt = attempts.at(-1);
      if (!attempt || ended_at === null || !(await this.jobOf(attempt).info()).has_outputs) continue;
      const isUnique = name !== null && job.tasks.filter((other) => other.task === name).length === 1;
      filled.push(
        await this.jobOf(attempt).download(
          chosen.length > 1 ? join(folder, isUnique ? name : `task-${task_id}`) : folder,
        ),
      );
    }
    if (filled.length > 0) return filled;
    if (chosen.every(({ ended_at }) => ended_at !== null)) {
      throw new SkyliftError(
        "not_found",
        `Managed job ${this.id} left nothing in $SKYLIFT_OUT. Have it write its results there.`,
      );
    }
    throw new SkyliftError(
      "conflict",
      `Managed job ${this.id} is ${job.status}, and its outputs come back when it ends. Wait with \`skylift jobs logs ${this.id}\`.`,
    );
  }

  private get path(): string {
    return `/v1/managed-jobs/${this.id}`;
  }

  private next({ revision }: ManagedJobInfo, signal: AbortSignal | undefined): Promise<ManagedJobInfo> {
    return this.transport.call(
      { method: "GET", path: `${this.path}?after=${revision}`, signal },
      readJson<ManagedJobInfo>,
    );
  }

  private jobOf({ cluster, job, cluster_id }: AttemptInfo): Job {
    return new Job(this.transport, cluster, job, cluster_id);
  }
}

const taskList = ({ tasks }: ManagedJobInfo): string => tasks.map(({ task, task_id }) => task ?? task_id).join(", ");

/** A name comes before a number. */
export function chooseTasks(job: ManagedJobInfo, wanted: string | number | undefined): TaskInfo[] {
  if (wanted === undefined) return job.tasks;
  const found =
    job.tasks.find(({ task }) => task === wanted) ??
    job.tasks.find(({ task_id }) => String(task_id) === String(wanted));
  if (found) return [found];
  throw new SkyliftError("no_job", `Managed job ${job.id} has no task ${wanted}. It has ${taskList(job)}.`);
}

function chooseAttempt({ id }: ManagedJobInfo, { attempts, status }: TaskInfo, number = attempts.length): AttemptInfo {
  const attempt = attempts[number - 1];
  if (attempt) return attempt;
  const has =
    attempts.length === 0
      ? `is ${status}, and has made no attempt`
      : `has no attempt ${number}; they go from 1 to ${attempts.length}`;
  throw new SkyliftError("no_job", `Managed job ${id} ${has}.`);
}
