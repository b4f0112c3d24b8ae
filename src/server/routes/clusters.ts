import * as z from "zod";
import { SkyliftError } from "../../base/errors.js";
import { plural } from "../../base/format.js";
import { goingAway } from "../../control/clusters/fleet.js";
import { describeCluster } from "../../control/views.js";
import { autostop, clusterInfo, launchRequest, plan, submission } from "../../protocol/api.js";
import { type App, clusterParams, jsonBody, nothing, route, type Services } from "../route.js";

export function addClusterRoutes(app: App, { fleet, launcher }: Services): void {
  const action = <Body extends z.ZodType, Reply extends z.ZodType>(name: string, body: Body, reply: Reply) =>
    route(
      {
        method: "post",
        path: `/v1/clusters/{cluster}/${name}`,
        request: { params: clusterParams, body: jsonBody(body) },
      },
      reply,
    );

  app.openapi(
    route({ method: "post", path: "/v1/plans", request: { body: jsonBody(launchRequest) } }, plan),
    async (c) => c.json(await launcher.plan(c.var.caller, c.req.valid("json")), 200),
  );

  app.openapi(
    route({ method: "post", path: "/v1/launches", request: { body: jsonBody(launchRequest) } }, submission),
    async (c) => c.json(await launcher.launch(c.var.caller, c.req.valid("json")), 200),
  );

  const listQuery = z.object({ refresh: z.stringbool().optional() });
  app.openapi(
    route({ method: "get", path: "/v1/clusters", request: { query: listQuery } }, z.array(clusterInfo)),
    async (c) => {
      const clusters = fleet.list(c.var.caller.workspace);
      if (c.req.valid("query").refresh) {
        await Promise.all(
          clusters.flatMap(({ record, links }) => (record.status === "UP" ? links.map((link) => link.probe()) : [])),
        );
      }
      return c.json(clusters.map(describeCluster), 200);
    },
  );

  app.openapi(action("start", nothing, nothing), async (c) => {
    await fleet.start(fleet.get(c.var.caller.workspace, c.req.valid("param").cluster), c.req.raw.signal);
    return c.json({}, 200);
  });

  app.openapi(action("stop", nothing, nothing), async (c) => {
    await fleet.shutDown(fleet.get(c.var.caller.workspace, c.req.valid("param").cluster), "stopped", c.req.raw.signal);
    return c.json({}, 200);
  });

  app.openapi(action("down", z.object({ purge: z.boolean().optional() }), nothing), async (c) => {
    const goal = c.req.valid("json").purge ? "forgotten" : "down";
    await fleet.shutDown(fleet.get(c.var.caller.workspace, c.req.valid("param").cluster), goal, c.req.raw.signal);
    return c.json({}, 200);
  });

  app.openapi(action("autostop", z.object({ autostop: autostop.nullable() }), nothing), async (c) => {
    await fleet.setAutostop(
      fleet.get(c.var.caller.workspace, c.req.valid("param").cluster),
      c.req.valid("json").autostop,
    );
    return c.json({}, 200);
  });

  const settleReply = z.object({ gone: z.boolean(), held: z.string().nullable() });
  app.openapi(action("settle", nothing, settleReply), async (c) => {
    const cluster = fleet.find(c.var.caller.workspace, c.req.valid("param").cluster);
    await cluster?.changed.until(() => !cluster.isLeaving || cluster.problem !== undefined, c.req.raw.signal);
    const gone = !cluster || cluster.record.endedAt !== null;
    if (gone) await fleet.context.stores.sweep();
    return c.json({ gone, held: cluster?.record.held ?? null }, 200);
  });

  const shellRequest = z.object({ node: z.int().min(0), command: z.string().optional(), tty: z.boolean() });
  app.openapi(action("shell", shellRequest, z.object({ argv: z.array(z.string()) })), async (c) => {
    const { record, links, provider } = fleet.get(c.var.caller.workspace, c.req.valid("param").cluster);
    const { node, command, tty } = c.req.valid("json");
    const link = links[node];
    if (!link) {
      throw new SkyliftError(
        "invalid",
        `There is no node ${node}: ${record.name} has ${plural(links.length, "node")}, numbered from 0.`,
      );
    }
    if (record.goal !== "up") throw goingAway(record);
    if (!link.node.machine) {
      throw new SkyliftError("conflict", `Cluster ${record.name} is still starting. Try again in a moment.`);
    }
    const program = await (await link.connect()).call("prepareShell", null);
    return c.json(
      {
        argv: provider.loginCommand(link.node.machine, command === undefined ? [program] : [program, command], { tty }),
      },
      200,
    );
  });
}
