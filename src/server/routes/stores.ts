import * as z from "zod";
import { storeInfo } from "../../protocol/api.js";
import { type App, jsonBody, route, type Services } from "../route.js";

export function addStoreRoutes(app: App, { fleet }: Services): void {
  const { stores } = fleet.context;

  app.openapi(route({ method: "get", path: "/v1/stores" }, z.array(storeInfo)), async (c) =>
    c.json(await stores.list(c.var.caller), 200),
  );

  const deletion = z.object({ name: z.string(), store_env: z.record(z.string(), z.string()).optional() });
  app.openapi(
    route({ method: "post", path: "/v1/stores/delete", request: { body: jsonBody(deletion) } }, z.array(z.string())),
    async (c) => {
      const { name, store_env = {} } = c.req.valid("json");
      return c.json(await stores.delete(c.var.caller, name, store_env), 200);
    },
  );
}
