import { SkyliftError } from "../../base/errors.js";
import type { ManagedRequest, ManagedSubmission } from "../../protocol/managed.js";
import type { Recipe, TaskPlan } from "../../state/managed-records.js";
import type { Owned } from "../../state/records.js";
import { dependenciesOf } from "../../task/pipeline.js";
import type { Header } from "../../task/schema/task.js";
import { type Order, readOrders, warningsOf } from "../jobs/order.js";
import { sealSecrets } from "../jobs/staging.js";
import { checkMachines, cook, priorityOf, recoveryOf, withOwnStore } from "./intake.js";
import type { Manager, NewManaged } from "./manager.js";
import { sealWebhook } from "./webhook.js";

/** The pool of that name, once it has been checked that its workers can run the task. */
export type PoolFinder = (name: string, order: Order) => { id: number; config: Recipe["config"] };

/** With no `depends_on` anywhere, each task follows the one before, unless they are a group. */
function linkTasks(orders: Order[], recipes: Recipe[], header: Header | undefined): TaskPlan[] {
  const names = orders.map(({ task }) => task.fields.name);
  const dependencies = orders.map(({ task }) => dependenciesOf(task));
  const isGraph = dependencies.flat().length > 0;
  const exports = names.map((name) => [
    ...new Set(
      dependencies.flat().flatMap(([parent, paths]) => (parent === name ? paths.map(({ from }) => from) : [])),
    ),
  ]);
  const { primary_tasks: primaries = [], termination_delay: delay = 0 } = header ?? {};
  return orders.map((order, index): TaskPlan => {
    const [recipe, name = "", own = []] = [recipes[index] as Recipe, names[index], dependencies[index]];
    const isAuxiliary = primaries.length > 0 && !primaries.includes(name);
    return {
      ...recipe,
      ...recoveryOf(order),
      spec: { ...recipe.spec, exports: exports[index]?.length ? exports[index] : undefined },
      parents: isGraph
        ? own.map(([parent]) => names.indexOf(parent))
        : header?.execution === "parallel" || index === 0
          ? []
          : [index - 1],
      inputs: own.flatMap(([parentName, paths]) => {
        const parent = names.indexOf(parentName);
        return paths.map(({ from, to }) => ({ parent, path: exports[parent]?.indexOf(from) ?? 0, to }));
      }),
      auxiliaryMs: isAuxiliary ? (typeof delay === "number" ? delay : (delay[name] ?? delay.default ?? 0)) : undefined,
    };
  });
}

/** `jobs launch`. A repeat of a request gives the same jobs. */
export async function submitManaged(
  manager: Manager,
  findPool: PoolFinder,
  caller: Owned,
  request: ManagedRequest,
): Promise<ManagedSubmission> {
  const { context } = manager.fleet;
  const { request_id, num_jobs: size = 1 } = request;
  const idsFrom = (first: number): number[] => Array.from({ length: size }, (_, rank) => first + rank);
  const earlier = await context.store.managed.findJob({ requestId: `${request_id}/0` });
  if (earlier) return { ids: idsFrom(earlier.id), notes: [], warnings: [] };

  const { orders, header } = readOrders(
    context.home,
    request,
    request.pool === undefined ? "jobs launch" : "jobs launch --pool",
  );
  const [first] = orders;
  if (orders.every(({ spec }) => spec.run === undefined && spec.setup === undefined)) {
    throw new SkyliftError("invalid", "There is nothing to run. Give a command, or a task file with `run`.");
  }
  const sealedWebhook = sealWebhook(context, request.webhook ?? first.config.jobs.webhook);
  const pool = request.pool === undefined ? undefined : findPool(request.pool, first);
  const isGroup = header?.execution === "parallel" && orders.every(({ task }) => dependenciesOf(task).length === 0);
  const notes = pool ? [] : await checkMachines(manager, orders, isGroup);
  const given = request.overrides?.name;
  const name =
    header || orders.length > 1
      ? (given ?? header?.name ?? (isGroup ? "group" : null))
      : (first.task.fields.name ?? null);

  return manager.freezer.freeze(orders, async ({ key, specs, notes: heldBack }) => {
    const jobs = await manager.add(async (id) => {
      const cooked = [];
      for (const [index, order] of orders.entries()) {
        cooked.push(
          await cook(manager, caller, order, specs[index] ?? order.spec, `job-${id}-${context.randomId()}/${index}`),
        );
      }
      const tasks = linkTasks(
        orders,
        cooked.map(({ recipe }) => ({ ...recipe, config: pool?.config ?? recipe.config })),
        header,
      );
      const secrets = cooked.map((task) => task.secrets);
      const sealedSecrets = secrets.some((own) => sealSecrets(context.vault, own) !== null)
        ? context.vault.seal(secrets)
        : null;
      return idsFrom(id).map(
        (_, rank): NewManaged => ({
          ...caller,
          ...{ name, sealedSecrets, sealedWebhook, frozen: key, poolId: pool?.id ?? null, sweepId: null, trial: null },
          requestId: `${request_id}/${rank}`,
          priority: priorityOf(orders),
          taskNames: orders.map(({ task }) => task.fields.name ?? null),
          plan: {
            tasks: size > 1 ? tasks.map((task) => withOwnStore(task, rank)) : tasks,
            isGroup,
            runtimeMs: header?.limits?.runtime,
            batch: { rank, size },
          },
        }),
      );
    });
    return { ids: jobs.map(({ record }) => record.id), notes: [...notes, ...heldBack], warnings: warningsOf(first) };
  });
}
