import * as z from "zod";
import { SkyliftError } from "../../base/errors.js";
import { submitManaged } from "../../control/managed/submit.js";
import { managedJobInfo, managedRequest, managedSubmission, managedTaskInfo } from "../../protocol/managed.js";
import { type App, jsonBody, nothing, route, type Services } from "../route.js";

const params = z.object({ id: z.coerce.number().int().min(0) });
const count = z.coerce.number().int().min(1).optional();

export function addManagedRoutes(app: App, { manager, pools }: Services): void {
  const path = "/v1/managed-jobs";
  const action = <Body extends z.ZodType>(name: string, body: Body) =>
    route({ method: "post", path: `${path}/{id}/${name}`, request: { params, body: jsonBody(body) } }, managedJobInfo);

  app.openapi(
    route({ method: "post", path, request: { body: jsonBody(managedRequest) } }, managedSubmission),
    async (c) => {
      const { caller } = c.var;
      return c.json(
        await submitManaged(
          manager,
          (name, order) => pools.findFor(caller.workspace, name, order),
          caller,
          c.req.valid("json"),
        ),
        200,
      );
    },
  );

  const listQuery = z.object({ name: z.string().optional(), limit: count, unfinished: z.stringbool().optional() });
  app.openapi(route({ method: "get", path, request: { query: listQuery } }, z.array(managedTaskInfo)), async (c) =>
    c.json(await manager.list(c.var.caller.workspace, c.req.valid("query")), 200),
  );

  const newestQuery = z.object({ name: z.string().optional() });
  app.openapi(
    route({ method: "get", path: `${path}/latest`, request: { query: newestQuery } }, managedJobInfo),
    async (c) =>
      c.json(await manager.describe(await manager.newest(c.var.caller.workspace, c.req.valid("query").name)), 200),
  );

  const infoQuery = z.object({
    after: z.string().optional().describe("Wait until the job's revision is another, or it has ended"),
  });
  app.openapi(
    route({ method: "get", path: `${path}/{id}`, request: { params, query: infoQuery } }, managedJobInfo),
    async (c) => {
      const record = await manager.find(c.var.caller.workspace, c.req.valid("param").id);
      const { after } = c.req.valid("query");
      const isNews = async (): Promise<boolean> =>
        record.endedAt !== null || (await manager.describe(record)).revision !== after;
      await manager.jobs.get(record.id)?.changed.until(isNews, c.req.raw.signal);
      return c.json(await manager.describe(record), 200);
    },
  );

  const which = z.object({
    ids: z.array(z.int()).optional(),
    name: z.string().optional(),
    pool: z.string().optional(),
    all: z.boolean().optional(),
  });
  app.openapi(
    route({ method: "post", path: `${path}/cancel`, request: { body: jsonBody(which) } }, z.array(managedJobInfo)),
    async (c) => {
      const { workspace } = c.var.caller;
      const { ids = [], name, pool, all } = c.req.valid("json");
      const poolId = pool === undefined ? undefined : pools.get(workspace, pool).record.id;
      if (name !== undefined) await manager.newest(workspace, name);
      const matching = [...manager.jobs.values()].flatMap(({ record }) =>
        record.workspace === workspace && (all || record.name === name || record.poolId === poolId) ? record : [],
      );
      const records = [...new Set([...(await Promise.all(ids.map((id) => manager.find(workspace, id)))), ...matching])];
      await manager.cancel(
        records.flatMap(({ id }) => manager.jobs.get(id) ?? []),
        c.req.raw.signal,
      );
      return c.json(await Promise.all(records.map((record) => manager.describe(record))), 200);
    },
  );

  app.openapi(action("retry", nothing), async (c) =>
    c.json(await manager.describe(await manager.retry(c.var.caller.workspace, c.req.valid("param").id)), 200),
  );

  const preemption = z.object({
    notice_seconds: z.number().min(0).max(86_400).optional(),
    node: z.int().min(0).optional(),
  });
  app.openapi(action("preempt", preemption), async (c) => {
    const record = await manager.find(c.var.caller.workspace, c.req.valid("param").id);
    const { notice_seconds = 0, node } = c.req.valid("json");
    const job = manager.jobs.get(record.id);
    if (!job) throw new SkyliftError("conflict", `Managed job ${record.id} has ended, so it has no nodes to take.`);
    const attempts = job.runs.flatMap((run) => run.job ?? []);
    await job.preempt(notice_seconds * 1000, node);
    // Without a notice, nothing of those attempts runs any more when this answers.
    const isOver = (): boolean =>
      job.runs.every((run) => !run.job?.preemption || !attempts.includes(run.job) || job.obstacle(run) !== undefined);
    if (notice_seconds === 0) await job.changed.until(isOver, c.req.raw.signal);
    return c.json(await manager.describe(record), 200);
  });
}
