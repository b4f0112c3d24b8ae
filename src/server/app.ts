import { OpenAPIHono } from "@hono/zod-openapi";
import type { ContentfulStatusCode } from "hono/utils/http-status";
import { type ErrorCode, explain, SkyliftError } from "../base/errors.js";
import { checkRequestSize } from "../protocol/request-size.js";
import type { Owned } from "../state/records.js";
import { formatPath } from "../task/problems.js";
import type { App, Services } from "./route.js";
import { addClusterRoutes } from "./routes/clusters.js";
import { addJobRoutes } from "./routes/jobs.js";
import { addManagedRoutes } from "./routes/managed.js";
import { addPoolRoutes } from "./routes/pools.js";
import { addStoreRoutes } from "./routes/stores.js";
import { addSweepRoutes } from "./routes/sweeps.js";
import { addSystemRoutes } from "./routes/system.js";
import { isFromNewerClient } from "./upgrade.js";

const httpStatus: Record<ErrorCode, ContentfulStatusCode> = {
  invalid: 400,
  denied: 403,
  not_found: 404,
  no_job: 404,
  conflict: 409,
  no_capacity: 409,
  internal: 500,
  unreachable: 502,
  disk_full: 507,
};

/** `user` is the one person who can reach the socket. */
export function createApp(services: Services, user: Owned): App {
  const { home, log } = services.fleet.context;
  const app: App = new OpenAPIHono({
    defaultHook(result) {
      if (!result.success) {
        throw new SkyliftError(
          "invalid",
          result.error.issues.map(({ path, message }) => `${formatPath(path)}: ${message}`).join("\n"),
        );
      }
    },
  });
  app.use(async (c, next) => {
    const { headers } = c.env.incoming;
    if (isFromNewerClient(c.env.incoming)) {
      services.stop();
      return c.body(null, 503);
    }
    checkRequestSize(headers["transfer-encoding"] ? Number.POSITIVE_INFINITY : Number(headers["content-length"] ?? 0));
    c.set("caller", user);
    return next();
  });
  addClusterRoutes(app, services);
  addJobRoutes(app, services);
  addManagedRoutes(app, services);
  addPoolRoutes(app, services);
  addSweepRoutes(app, services);
  addStoreRoutes(app, services);
  addSystemRoutes(app, services);
  app.notFound((c) =>
    c.json({ error: { code: "not_found", message: `There is no route ${c.req.method} ${c.req.path}.` } }, 404),
  );
  app.onError((error, c) => {
    const { code, message } =
      "status" in error && error.status === 400 ? new SkyliftError("invalid", error.message) : explain(error, home);
    if (code === "internal" && error.name !== "AbortError") {
      log.error({ err: error }, `${c.req.method} ${c.req.path} failed`);
    }
    const more = code === "internal" ? ` (${home}/server.log has the details)` : "";
    return c.json({ error: { code, message: message + more } }, httpStatus[code]);
  });
  return app;
}
