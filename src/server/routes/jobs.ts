import { once } from "node:events";
import { readdirSync } from "node:fs";
import { RESPONSE_ALREADY_SENT } from "@hono/node-server/utils/response";
import * as z from "zod";
import { SkyliftError } from "../../base/errors.js";
import type { Fleet } from "../../control/clusters/fleet.js";
import { checkQuery, jobEvents } from "../../control/jobs/events.js";
import { describeJob } from "../../control/views.js";
import { eventQuery, jobInfo, submission, taskRequest } from "../../protocol/api.js";
import { isFinal } from "../../protocol/status.js";
import { JobFiles } from "../../state/job-files.js";
import type { ClusterRecord, JobRecord, Owned } from "../../state/records.js";
import { type App, clusterParams, jsonBody, route, type Services, streamRoute } from "../route.js";

const jobParams = clusterParams.extend({ job: z.string().regex(/^(-?\d{1,15}|latest)$/) });
/** Tells a cluster from a later one of the same name. */
const whichCluster = z.object({ cluster_id: z.string().optional() });

/** A cluster that is down is found too, since its jobs' logs and outputs stay. */
async function findCluster(fleet: Fleet, { workspace }: Owned, name: string, id?: string): Promise<ClusterRecord> {
  const live = id === undefined ? fleet.find(workspace, name) : fleet.byId(id);
  const record =
    live?.record ?? (await fleet.context.store.findCluster(id === undefined ? { workspace, name } : { id }));
  return record?.workspace === workspace ? record : fleet.get(workspace, name).record;
}

async function findJob(fleet: Fleet, cluster: ClusterRecord, id: string): Promise<JobRecord> {
  const job = await fleet.context.store.findJob(
    id === "latest" ? { clusterId: cluster.id } : { clusterId: cluster.id, number: Number(id) },
  );
  if (job) return job;
  throw new SkyliftError(
    "no_job",
    `Cluster ${cluster.name} has no ${id === "latest" ? "jobs" : `job ${id}`}. \`skylift queue ${cluster.name}\` lists them.`,
  );
}

export function addJobRoutes(app: App, { fleet, launcher }: Services): void {
  const { store, home } = fleet.context;
  const jobs = "/v1/clusters/{cluster}/jobs";
  const caughtUp = (cluster: ClusterRecord): Promise<void> | undefined => fleet.byId(cluster.id)?.queue.caughtUp();

  app.openapi(
    route({ method: "post", path: jobs, request: { params: clusterParams, body: jsonBody(taskRequest) } }, submission),
    async (c) => c.json(await launcher.exec(c.var.caller, c.req.valid("param").cluster, c.req.valid("json")), 200),
  );

  app.openapi(route({ method: "get", path: jobs, request: { params: clusterParams } }, z.array(jobInfo)), async (c) => {
    const cluster = await findCluster(fleet, c.var.caller, c.req.valid("param").cluster);
    await caughtUp(cluster);
    return c.json(
      (await store.listedJobs(cluster.id)).map((job) => describeJob(cluster, job)),
      200,
    );
  });

  app.openapi(
    route({ method: "get", path: `${jobs}/{job}`, request: { params: jobParams, query: whichCluster } }, jobInfo),
    async (c) => {
      const params = c.req.valid("param");
      const cluster = await findCluster(fleet, c.var.caller, params.cluster, c.req.valid("query").cluster_id);
      await caughtUp(cluster);
      return c.json(describeJob(cluster, await findJob(fleet, cluster, params.job)), 200);
    },
  );

  const cancelRequest = whichCluster.extend({ jobs: z.union([z.array(z.int()), z.enum(["all", "latest"])]) });
  const cancel = {
    method: "post",
    path: "/v1/clusters/{cluster}/cancel",
    request: { params: clusterParams, body: jsonBody(cancelRequest) },
  } as const;
  app.openapi(route(cancel, z.array(jobInfo)), async (c) => {
    const { jobs: wanted, cluster_id } = c.req.valid("json");
    const cluster = await findCluster(fleet, c.var.caller, c.req.valid("param").cluster, cluster_id);
    await caughtUp(cluster);
    const queue = fleet.byId(cluster.id)?.queue;
    const active = [...(queue?.gangs.keys() ?? [])];
    const numbers = wanted === "all" ? active : wanted === "latest" ? active.slice(-1) : wanted;
    const read = (): Promise<JobRecord[]> =>
      Promise.all(numbers.map((number) => findJob(fleet, cluster, String(number))));
    await read();
    await queue?.cancelAndWait(numbers, c.req.raw.signal);
    return c.json(
      (await read()).map((job) => describeJob(cluster, job)),
      200,
    );
  });

  const events = {
    method: "post",
    path: `${jobs}/{job}/events`,
    request: { params: jobParams, body: jsonBody(eventQuery) },
  } as const;
  app.openapi(streamRoute(events, "Lines of JSON; an output event is followed by its bytes"), async (c) => {
    const [params, query] = [c.req.valid("param"), c.req.valid("json")];
    const cluster = await findCluster(fleet, c.var.caller, params.cluster, query.cluster_id);
    if (query.until === "now" || query.tail) await caughtUp(cluster);
    const job = await findJob(fleet, cluster, params.job);
    if (query.rank !== undefined || query.node !== undefined) {
      checkQuery(job, (await store.nodesOf(cluster.id)).length, query);
    }
    const { outgoing } = c.env;
    const gone = new AbortController();
    outgoing.on("close", () => gone.abort()).writeHead(200, { "content-type": "application/octet-stream" });
    try {
      for await (const [event, bytes] of jobEvents(fleet, cluster, job, query, gone.signal)) {
        const roomy = outgoing.write(`${JSON.stringify(event)}\n`);
        if (!(bytes ? outgoing.write(bytes) : roomy)) await once(outgoing, "drain", { signal: gone.signal });
      }
    } catch (error) {
      if (!gone.signal.aborted) fleet.context.log.error({ err: error }, "an event stream failed");
    }
    outgoing.end();
    return RESPONSE_ALREADY_SENT;
  });

  const outputs = {
    method: "get",
    path: `${jobs}/{job}/outputs`,
    request: { params: jobParams, query: whichCluster },
  } as const;
  app.openapi(streamRoute(outputs, "A tar archive of $SKYLIFT_OUT"), async (c) => {
    const params = c.req.valid("param");
    const cluster = await findCluster(fleet, c.var.caller, params.cluster, c.req.valid("query").cluster_id);
    await caughtUp(cluster);
    const job = await findJob(fleet, cluster, params.job);
    if (!isFinal(job.status)) {
      throw new SkyliftError(
        "conflict",
        `Job ${job.number} is ${job.status}, and its outputs come back when it ends. Wait with \`skylift logs ${cluster.name} ${job.number}\`.`,
      );
    }
    if (!job.outcome?.hasOutputs) {
      throw new SkyliftError(
        "not_found",
        `Job ${job.number} left nothing in $SKYLIFT_OUT. Have it write its results there.`,
      );
    }
    const folder = new JobFiles(home, job).outputs;
    const { create } = await import("tar");
    const { outgoing } = c.env;
    const archive = create(
      { cwd: folder, portable: true, maxReadSize: 1024 * 1024 },
      readdirSync(folder).map((name) => `./${name}`),
    );
    archive
      .on("error", () => outgoing.destroy())
      .pipe(outgoing.writeHead(200, { "content-type": "application/x-tar" }));
    return RESPONSE_ALREADY_SENT;
  });
}
