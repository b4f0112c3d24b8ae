// Turns what is submitted into recipes: the same steps for managed jobs, pools and sweeps.
import { SkyliftError } from "../../base/errors.js";
import { checkResourceSupport } from "../../plan/support.js";
import type { Recipe, TaskPlan } from "../../state/managed-records.js";
import type { Owned } from "../../state/records.js";
import type { Order } from "../jobs/order.js";
import type { JobSecrets } from "../jobs/staging.js";
import { noSuchSource, resolveStorage } from "../storage/order.js";
import type { Manager } from "./manager.js";

export function needOf({
  task: { resources, numNodes, minNodes, roles },
  config: { allowed_clouds, provision, ssh },
}: Order): Omit<Recipe, "spec"> {
  return { resources, numNodes, minNodes, roles, config: { allowed_clouds, provision, ssh } };
}

export function priorityOf(orders: Order[]): number {
  return Math.max(...orders.map(({ task }) => task.resources.options[0]?.priority ?? 0));
}

export function recoveryOf({ task }: Order): Pick<TaskPlan, "maxRestarts" | "restartCodes"> {
  const written = task.resources.options[0]?.job_recovery;
  const { max_restarts_on_errors = 0, recover_on_exit_codes = [] } = typeof written === "object" ? written : {};
  return { maxRestarts: max_restarts_on_errors, restartCodes: [recover_on_exit_codes].flat() };
}

/** Refuses what no machine could ever run. With `together`, they must all fit at once. Gives notes. */
export async function checkMachines(
  { scheduler, fleet }: Manager,
  orders: Order[],
  together: boolean,
): Promise<string[]> {
  const notes = new Set<string>();
  for (const party of together ? [orders] : orders.map((order) => [order])) {
    const checked = await scheduler.check(party.map(needOf));
    for (const note of checked.notes) notes.add(note);
    for (const [at, { task, problems }] of party.entries()) {
      const { resources, nodes } = checked.placements?.[at] ?? {};
      const provider = fleet.context.providers.find(({ name }) => name === nodes?.[0]?.offer.provider);
      if (resources && provider) {
        checkResourceSupport(
          task,
          resources,
          { name: provider.name, honours: [...provider.honours, "job_recovery", "priority"] },
          problems,
        );
      }
      if (resources?.autostop)
        problems.warn(
          task.locate(["resources", "autostop"]),
          "resources.autostop has no effect here: the nodes go when their work ends.",
        );
    }
  }
  orders[0]?.problems.throwIfAny(orders[0].request.file);
  return [...notes];
}

/** `spec` is the order's with its files frozen. `key` names the job among all others. */
export async function cook(
  manager: Manager,
  caller: Owned,
  order: Order,
  spec: Recipe["spec"],
  key: string,
): Promise<{ recipe: Recipe; secrets: JobSecrets }> {
  const { context } = manager.fleet;
  const { task, mounts, request, secrets } = order;
  const { remotes, ...storage } = await resolveStorage(context, {
    caller,
    mounts,
    checkpoint: spec.run !== undefined && task.fields.checkpoint,
    env: request.store_env ?? {},
    provider: context.providers.find(({ name }) => name === task.resources.options[0]?.infra.cloud),
    jobKey: key,
    storeOfJob: (job) => storeOfManaged(manager, caller.workspace, job),
  });
  return {
    recipe: { ...needOf(order), spec: { ...spec, ...storage } },
    secrets: { variables: secrets.variables, git: {}, remotes },
  };
}

/** `job` is a managed job's id or name. Of a pipeline, the last task with checkpoints counts. */
async function storeOfManaged(manager: Manager, workspace: string, job: string): Promise<string> {
  const found = await (/^\d{1,15}$/.test(job)
    ? manager.find(workspace, Number(job))
    : manager.newest(workspace, job)
  ).catch((error) => {
    if (!(error instanceof SkyliftError)) throw error;
  });
  const url = found?.plan.tasks.findLast(({ spec }) => spec.checkpoint)?.spec.checkpoint?.store;
  if (url === undefined) throw noSuchSource(job, "Give a managed job's id or name, or a URL.");
  return url;
}

/** For each of several jobs that are made from one recipe, so that none takes over another's checkpoints. */
export function withOwnStore<T extends Recipe>(recipe: T, part: string | number): T {
  const { checkpoint } = recipe.spec;
  return checkpoint
    ? { ...recipe, spec: { ...recipe.spec, checkpoint: { ...checkpoint, store: `${checkpoint.store}/${part}` } } }
    : recipe;
}
