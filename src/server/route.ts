import type { HttpBindings } from "@hono/node-server";
import { createRoute, type OpenAPIHono, type RouteConfig } from "@hono/zod-openapi";
import * as z from "zod";
import type { SshConfig } from "../control/clusters/ssh-config.js";
import type { ControlPlane } from "../control/plane.js";
import { errorReply, type ServerInfo } from "../protocol/api.js";
import type { Owned } from "../state/records.js";

export type App = OpenAPIHono<{ Bindings: HttpBindings; Variables: { caller: Owned } }>;

/** What the routes work with. */
export interface Services extends Pick<ControlPlane, "fleet" | "launcher" | "manager" | "pools" | "sweeps"> {
  sshConfig: SshConfig;
  info: ServerInfo;
  /** Ends the server. Jobs run on. */
  stop(): void;
}

export const clusterParams = z.object({ cluster: z.string() });
export const nothing = z.object({});

export function jsonBody<Schema extends z.ZodType>(schema: Schema) {
  return { required: true, content: { "application/json": { schema } } } as const;
}

const refusal = { description: "A refusal", content: { "application/json": { schema: errorReply } } };

/** A route that answers with JSON. */
export function route<const Config extends Omit<RouteConfig, "responses">, Reply extends z.ZodType>(
  config: Config,
  schema: Reply,
) {
  return createRoute({
    ...config,
    responses: { 200: { description: "Done", content: { "application/json": { schema } } }, default: refusal },
  });
}

/** A route that answers with a stream of bytes. */
export function streamRoute<const Config extends Omit<RouteConfig, "responses">>(config: Config, description: string) {
  return createRoute({ ...config, responses: { 200: { description }, default: refusal } });
}
