import * as z from "zod";
import { SkyliftError } from "../../base/errors.js";
import { checkProviders } from "../../control/clusters/planner.js";
import { callerContext, providerCheck, serverInfo, sshConfigInfo } from "../../protocol/api.js";
import { loadConfig } from "../../task/config.js";
import { parseInfra } from "../../task/infra.js";
import { type App, jsonBody, route, type Services } from "../route.js";

export function addSystemRoutes(app: App, { fleet, sshConfig, info, stop }: Services): void {
  const { home, providers } = fleet.context;

  app.openapi(route({ method: "get", path: "/v1/server" }, serverInfo), (c) => c.json(info, 200));

  app.openapi(route({ method: "post", path: "/v1/server/stop" }, serverInfo), (c) => {
    c.env.outgoing.on("close", stop);
    return c.json(info, 200);
  });

  const checkRequest = callerContext.extend({ infra: z.string().optional(), gpu: z.string().optional() });
  app.openapi(
    route({ method: "post", path: "/v1/checks", request: { body: jsonBody(checkRequest) } }, z.array(providerCheck)),
    async (c) => {
      const { cwd, config, infra: text, gpu } = c.req.valid("json");
      const infra = text === undefined ? {} : parseInfra(text);
      if (!infra) {
        throw new SkyliftError("invalid", `"${text}" does not name a place. Write local, ssh, ssh/HOST or ssh/GROUP.`);
      }
      return c.json(await checkProviders(providers, loadConfig(home, cwd, config), fleet.claims(), infra, gpu), 200);
    },
  );

  const sshRequest = callerContext.extend({ include: z.boolean().optional() });
  app.openapi(
    route({ method: "post", path: "/v1/ssh-config", request: { body: jsonBody(sshRequest) } }, sshConfigInfo),
    (c) => {
      const { cwd, config: flags, include } = c.req.valid("json");
      const config = loadConfig(home, cwd, flags);
      if (include !== undefined) sshConfig.answer(config, include);
      return c.json(sshConfig.describe(config), 200);
    },
  );
}
