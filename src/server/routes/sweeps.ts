import * as z from "zod";
import { sweepInfo, sweepRequest, sweepSubmission } from "../../protocol/managed.js";
import { type App, jsonBody, route, type Services } from "../route.js";

const minUpdateMs = 250;
const which = z.object({ name: z.string(), id: z.int().optional() });

export function addSweepRoutes(app: App, { sweeps }: Services): void {
  const path = "/v1/sweeps";

  app.openapi(route({ method: "post", path, request: { body: jsonBody(sweepRequest) } }, sweepSubmission), async (c) =>
    c.json(await sweeps.launch(c.var.caller, c.req.valid("json")), 200),
  );

  app.openapi(route({ method: "get", path }, z.array(sweepInfo)), async (c) =>
    c.json(
      await Promise.all((await sweeps.list(c.var.caller.workspace)).map((record) => sweeps.describe(record))),
      200,
    ),
  );

  const query = which.extend({
    after: z.int().optional().describe("Wait until more trials than this have ended, or the sweep has"),
  });
  app.openapi(
    route({ method: "post", path: `${path}/status`, request: { body: jsonBody(query) } }, sweepInfo),
    async (c) => {
      const { name, id, after = -1 } = c.req.valid("json");
      const record = await sweeps.find(c.var.caller.workspace, name, id);
      const sweep = sweeps.byId.get(record.id);
      // A reply lists every trial, so a follower of many quick ones is not sent one for each.
      const pause = AbortSignal.timeout(after < 0 ? 0 : Math.max(minUpdateMs, (sweep?.trials.length ?? 0) / 2));
      await sweep?.changed.until(() => record.endedAt !== null, pause).catch(() => {});
      const obstacle = sweep?.pool?.obstacle;
      const isNews = (): boolean =>
        record.endedAt !== null || (sweep?.endedTrials ?? 0) > after || sweep?.pool?.obstacle !== obstacle;
      await sweep?.changed.until(isNews, c.req.raw.signal);
      return c.json(await sweeps.describe(record), 200);
    },
  );

  app.openapi(
    route({ method: "post", path: `${path}/cancel`, request: { body: jsonBody(which) } }, sweepInfo),
    async (c) => {
      const { name, id } = c.req.valid("json");
      const record = await sweeps.find(c.var.caller.workspace, name, id);
      const sweep = sweeps.byId.get(record.id);
      await sweep?.cancel();
      await sweep?.changed.until(() => record.endedAt !== null, c.req.raw.signal);
      return c.json(await sweeps.describe(record), 200);
    },
  );
}
