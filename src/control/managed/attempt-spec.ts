import { existsSync } from "node:fs";
import { join } from "node:path";
import { fitOn } from "../../plan/fit.js";
import { JobFiles } from "../../state/job-files.js";
import type { ManagedRecord, TaskPlan, TaskState } from "../../state/managed-records.js";
import type { JobSpec } from "../../state/records.js";
import { variablePart } from "../../task/pipeline.js";
import type { Cluster } from "../clusters/cluster.js";
import { timestampOf } from "../jobs/assignment.js";
import { fitSpec } from "../jobs/layout.js";
import { currentAttempts, timeLeft } from "./outcome.js";

/** The addresses of each task's nodes, for the tasks of a group that have a cluster. */
export type Addresses = (string[] | undefined)[];

function lastFiles(home: string, { attempts }: TaskState): JobFiles | undefined {
  const last = attempts.at(-1);
  return last && new JobFiles(home, { clusterId: last.clusterId, number: last.job });
}

export function hostLines({ name, tasks }: ManagedRecord, addresses: Addresses): string {
  const lines = addresses.flatMap((ips = [], task) =>
    ips.map((ip, node) => `${ip} ${tasks[task]?.name}-${node}.${name}\n`),
  );
  return lines.join("");
}

/** A private /etc/hosts takes a mount namespace, in which sudo does not work. */
export function takesHostNames({ spec }: TaskPlan): boolean {
  return !/\bsudo\b/.test(`${spec.setup} ${spec.run}`);
}

function ancestorsOf({ plan }: ManagedRecord, index: number): number[] {
  const found = new Set(plan.tasks[index]?.parents);
  for (const task of found) for (const parent of plan.tasks[task]?.parents ?? []) found.add(parent);
  return [...found].sort((a, b) => a - b);
}

/** What earlier tasks hand on: their $SKYLIFT_OUT, and the paths that `depends_on` names. */
function inputsOf(home: string, record: ManagedRecord, index: number): Pick<JobSpec, "uploads" | "folders"> {
  const filesOf = (task: number) => lastFiles(home, record.tasks[task] as TaskState) as JobFiles;
  const uploads: JobSpec["uploads"] = [];
  const folders: Record<string, string> = {};
  for (const task of ancestorsOf(record, index)) {
    const name = record.tasks[task]?.name;
    if (!name) continue;
    const destination = `~/sky_inputs/${task}-${name}`;
    folders[`TASK_${variablePart(name)}_OUTPUT_PATH`] = destination;
    if (filesOf(task).hasOutputs) uploads.push({ path: filesOf(task).outputs, destination, frozen: true });
  }
  for (const { parent, path, to } of record.plan.tasks[index]?.inputs ?? []) {
    uploads.push({ path: join(filesOf(parent).exports, String(path)), destination: to, frozen: true });
  }
  return { uploads, folders };
}

/** A path that the task was to hand on, and did not leave. */
export function missingExport(home: string, { spec }: TaskPlan, state: TaskState): string | undefined {
  return spec.exports?.find((_, path) => !existsSync(join(lastFiles(home, state)?.exports ?? "", String(path))));
}

/** The job of a task's next attempt. */
export function attemptSpec(
  home: string,
  record: ManagedRecord,
  index: number,
  cluster: Cluster,
  addresses: Addresses,
): JobSpec {
  const { id, plan, tasks, submittedAt } = record;
  const [task, state] = [plan.tasks[index] as TaskPlan, tasks[index] as TaskState];
  const { spec } = task;
  const numNodes = task.minNodes === undefined ? task.numNodes : cluster.nodes.length;
  const attempt = state.attempts.length + 1;
  const taskIds = tasks.map(
    ({ name }, at) => `sky-managed-${timestampOf(submittedAt)}_${name ?? record.name ?? "job"}_${id}-${at}`,
  );
  const { uploads, folders } = inputsOf(home, record, index);
  const peers = addresses.flatMap((ips, at) => {
    const prefix = `TASK_${variablePart(tasks[at]?.name ?? "")}`;
    return ips
      ? [
          [`${prefix}_HOST`, ips[0]],
          [`${prefix}_IPS`, ips.join("\n")],
        ]
      : [];
  });
  const fresh = cluster.nodes.flatMap(({ id, rank }) => (state.keptNodes.includes(id) ? [] : rank));
  // A setup that looks at the other nodes may have to be done on all of them together.
  const setupOn = fresh.length > 0 && /SETUP_NODE_IPS/.test(spec.setup ?? "") ? undefined : fresh;
  const wasStaged = currentAttempts(state).some(({ startedAt }) => startedAt);
  return {
    ...fitSpec(spec, fitOn({ ...task, numNodes }, cluster), cluster.nodes),
    numNodes,
    attempt,
    setupOn,
    setup: fresh.length > 0 ? spec.setup : undefined,
    envs: { ...Object.fromEntries(peers), ...spec.envs },
    variables: {
      TASK_ID: taskIds[index] ?? "",
      TASK_IDS: taskIds.join("\n"),
      MANAGED_JOB_ID: id,
      JOB_RANK: plan.batch?.rank ?? 0,
      NUM_JOBS: plan.batch?.size ?? 1,
      ...(plan.isGroup && { JOBGROUP_NAME: record.name ?? "" }),
    },
    uploads: [...spec.uploads, ...uploads],
    folders,
    hosts: plan.isGroup && takesHostNames(task) ? hostLines(record, addresses) : undefined,
    runtimeMs: timeLeft(plan, tasks, index)?.ms,
    // Uploading a store's sources again would undo what the job has changed there.
    buckets: spec.buckets?.map((bucket) =>
      wasStaged && bucket.named ? { ...bucket, named: { ...bucket.named, sources: [] } } : bucket,
    ),
    checkpoint: spec.checkpoint && { ...spec.checkpoint, attempt },
  };
}
