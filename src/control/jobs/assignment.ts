import { ranksPerNode } from "../../frameworks/index.js";
import type { Assignment } from "../../protocol/agent.js";
import type { StreamId } from "../../protocol/events.js";
import type { ClusterRecord, JobRecord, JobSpec, NodeRecord } from "../../state/records.js";

export function rankCount({ run, framework, demand, numNodes }: JobSpec): number {
  return run === undefined ? 0 : numNodes * ranksPerNode(framework, demand.gpus);
}

/** The cluster's nodes that run the job's ranks, in order. */
export function gangNodes({ allotments }: JobRecord): number[] {
  return (allotments ?? []).flatMap((allotment, node) => (allotment ? node : []));
}

export function setsUp({ setup, setupOn }: JobSpec, node: number): boolean {
  return setup !== undefined && (setupOn?.includes(node) ?? true);
}

/** Every stream that the job can have: `setup` runs on all of a cluster's nodes, `run` on the gang's. */
export function streamsOf(job: JobRecord): StreamId[] {
  const { framework, demand } = job.spec;
  const perNode = ranksPerNode(framework, demand.gpus);
  const setups = (job.allotments ?? []).flatMap((_, node): StreamId | [] =>
    setsUp(job.spec, node) ? { stage: "setup", node, rank: node } : [],
  );
  const runs = gangNodes(job).flatMap((node, nodeRank) =>
    Array.from({ length: perNode }, (_, local): StreamId => ({ stage: "run", node, rank: nodeRank * perNode + local })),
  );
  return [...setups, ...runs];
}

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
  const { setup, run, envs, framework, numNodes, demand, runtimeMs, graceMs, checkpoint, folders, exports } = job.spec;
  const ipOf = (rank: number): string => nodes[rank]?.machine?.ip ?? "";
  const ips = gangNodes(job).map(ipOf);
  const nodeRank = gangNodes(job).indexOf(node.rank);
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
    run: run === undefined || nodeRank < 0 ? undefined : { script: run, env: runEnv, nodeRank, ips, framework },
    secrets,
    folders,
    exports,
    ...(checkpoint &&
      nodeRank >= 0 && { checkpoint: { ...checkpoint, nodes: gangNodes(job), node: node.rank }, access }),
    demand,
    // A lone node has nobody to wait for, so its agent runs the queue and needs no server for it.
    allotment: nodes.length === 1 ? undefined : (job.allotments?.[node.rank] ?? { cpus: 0, gpus: [] }),
    runtimeMs,
    graceMs,
  };
}
