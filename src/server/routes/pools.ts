import * as z from "zod";
import { describePool } from "../../control/pools/pools.js";
import { poolInfo, poolReply, poolRequest } from "../../protocol/managed.js";
import { type App, jsonBody, nothing, route, type Services } from "../route.js";

export function addPoolRoutes(app: App, { pools }: Services): void {
  const path = "/v1/pools";

  app.openapi(route({ method: "post", path, request: { body: jsonBody(poolRequest) } }, poolReply), async (c) =>
    c.json(await pools.apply(c.var.caller, c.req.valid("json")), 200),
  );

  app.openapi(
    route({ method: "get", path, request: { query: z.object({ name: z.string().optional() }) } }, z.array(poolInfo)),
    (c) => {
      const [{ workspace }, { name }] = [c.var.caller, c.req.valid("query")];
      return c.json((name === undefined ? pools.list(workspace) : [pools.get(workspace, name)]).map(describePool), 200);
    },
  );

  app.openapi(
    route(
      { method: "post", path: `${path}/down`, request: { body: jsonBody(z.object({ name: z.string() })) } },
      nothing,
    ),
    async (c) => {
      await pools.down(pools.get(c.var.caller.workspace, c.req.valid("json").name), c.req.raw.signal);
      return c.json({}, 200);
    },
  );
}
