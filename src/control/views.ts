// Records as the API shows them.
import { gpusOf } from "../plan/fit.js";
import type { ClusterInfo, JobInfo } from "../protocol/api.js";
import type { ClusterRecord, JobRecord } from "../state/records.js";
import type { Cluster } from "./clusters/cluster.js";
import { rankCount } from "./jobs/layout.js";

export const timeOf = (ms: number): string => new Date(ms).toISOString();

export function describeCluster({ record, nodes, problem }: Cluster): ClusterInfo {
  return {
    name: record.name,
    // As in SkyPilot, INIT also stands for a cluster that is not well.
    status: problem && record.status === "UP" ? "INIT" : record.status,
    infra: record.infra,
    num_nodes: nodes.length,
    nodes: nodes.map(({ rank, machine, offer, home }) => ({ rank, ip: machine?.ip ?? null, host: offer.host, home })),
    cpus: nodes[0]?.capacity.cpus ?? 0,
    accelerators: gpusOf(nodes[0]),
    ports: record.resources.ports ?? [],
    autostop: record.autostop,
    managed_by: record.manager?.replace(/^(\w+):(\d+).*/, "$1 $2") ?? null,
    owner: record.owner,
    workspace: record.workspace,
    launched_at: timeOf(record.createdAt),
    problem:
      problem === undefined
        ? record.held
        : `${record.goal === "up" ? "" : `It is ${record.goal === "stopped" ? "stopping" : "going down"}. `}${problem}`,
  };
}

export function describeJob(cluster: ClusterRecord, job: JobRecord): JobInfo {
  const { spec, outcome } = job;
  return {
    id: job.number,
    cluster: cluster.name,
    name: job.name,
    status: job.status,
    exit_code: outcome?.exitCode ?? null,
    reason: outcome?.reason ?? null,
    num_nodes: spec.numNodes,
    num_ranks: rankCount(spec),
    cpus: spec.demand.cpus,
    accelerators: spec.gpuName === undefined ? {} : { [spec.gpuName]: spec.demand.gpus },
    ranks: outcome?.ranks ?? [],
    has_outputs: outcome?.hasOutputs ?? false,
    checkpoint: spec.checkpoint?.store ?? null,
    owner: job.owner,
    submitted_at: timeOf(job.submittedAt),
    started_at: job.startedAt === null ? null : timeOf(job.startedAt),
    ended_at: job.endedAt === null ? null : timeOf(job.endedAt),
  };
}
