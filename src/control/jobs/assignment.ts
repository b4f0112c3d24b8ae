import { tensorboardScript } from "../../frameworks/tensorflow.js";
import type { Assignment } from "../../protocol/agent.js";
import type { ClusterRecord, JobRecord, NodeRecord } from "../../state/records.js";
import { observes } from "../../task/roles.js";
import { gangNodes, layoutOf, setsUp } from "./layout.js";

/** As SkyPilot writes it in a task's id. */
export const timestampOf = (ms: number): string => `${new Date(ms).toISOString().slice(0, -1).replace(/\D/g, "-")}000`;

/** Each of SkyPilot's variables under both prefixes. */
function twins(values: Record<string, string | number>): Record<string, string> {
  return Object.fromEntries(
    Object.entries(values).flatMap(([name, value]) =>
      ["SKYPILOT", "SKYLIFT"].map((prefix) => [`${prefix}_${name}`, String(value)]),
    ),
  );
}

/** What `node` is to do for a job that has been given its nodes. */
export function assign(
  cluster: ClusterRecord,
  nodes: NodeRecord[],
  job: JobRecord,
  node: NodeRecord,
  { secrets, access }: Pick<Assignment, "secrets" | "access">,
): Assignment {
  const { setup, run, envs, framework, numNodes, workers, runtimeMs, graceMs, checkpoint, folders, exports } = job.spec;
  const ipOf = (rank: number): string => nodes[rank]?.machine?.ip ?? "";
  const gang = gangNodes(job);
  const ips = gang.map(ipOf);
  const nodeRank = gang.indexOf(node.rank);
  const layout = layoutOf(job.spec);
  const { role, demand = job.spec.demand } = layout[nodeRank] ?? {};
  // An auxiliary node may never end, so no commit could wait for it.
  const crew = gang.filter((_, at) => layout[at]?.role?.graceMs === undefined);
  const [, ...place] = cluster.infra.split("/");
  const env = (own: Record<string, string | number>): Record<string, string> => ({
    PYTHONUNBUFFERED: "1",
    ...envs,
    ...twins({
      NUM_NODES: numNodes,
      USER: job.owner,
      CLUSTER_INFO: JSON.stringify({
        cluster_name: cluster.name,
        cloud: cluster.provider,
        region: place[0] ?? null,
        zone: place[1] ?? null,
      }),
      TASK_ID: `sky-${timestampOf(job.submittedAt)}_${cluster.name}_${job.number}`,
      ...own,
      ...job.spec.variables,
    }),
    SKYLIFT_ATTEMPT: String(job.spec.attempt ?? 1),
  });
  const setupEnv = env({
    SETUP_NODE_RANK: node.rank,
    SETUP_NODE_IPS: nodes.map(({ rank }) => ipOf(rank)).join("\n"),
    SETUP_NUM_GPUS_PER_NODE: node.capacity.gpus.length,
  });
  const runEnv = env({
    NODE_RANK: nodeRank,
    NODE_IPS: ips.join("\n"),
    NUM_GPUS_PER_NODE: Math.ceil(demand.gpus),
    INTERNAL_JOB_ID: job.number,
  });
  return {
    job: job.number,
    setup: setsUp(job.spec, node.rank) ? { script: setup ?? "", env: setupEnv } : undefined,
    run:
      run === undefined || nodeRank < 0
        ? undefined
        : {
            script: role?.run ?? (role?.name === "tensorboard" ? tensorboardScript : run),
            ...{ env: runEnv, nodeRank, ips, framework },
            layout: layout.map((position) => ({ ranks: position.ranks, role: position.role?.name })),
            splitsGpus: workers?.splitsGpus,
            graceMs: role?.graceMs,
            observes: observes(role?.name) ? gang[0] : undefined,
          },
    secrets,
    folders,
    exports,
    ...(checkpoint &&
      crew.includes(node.rank) && { checkpoint: { ...checkpoint, nodes: crew, node: node.rank }, access }),
    demand,
    // A lone node has nobody to wait for, so its agent runs the queue and needs no server for it.
    allotment: nodes.length === 1 ? undefined : (job.allotments?.[node.rank] ?? { cpus: 0, gpus: [] }),
    runtimeMs,
    graceMs,
  };
}
