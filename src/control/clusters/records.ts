// The records that a cluster or a job begins with.
import type { Placement } from "../../plan/placement.js";
import type { ClusterRecord, JobRecord, NodeRecord, Owned } from "../../state/records.js";
import type { Context } from "../context.js";

export function newCluster(
  { clock, randomId }: Context,
  { owner, workspace }: Owned,
  { resources, infra, nodes }: Pick<Placement, "resources" | "infra" | "nodes">,
  own: Pick<ClusterRecord, "name"> & Partial<ClusterRecord>,
): { record: ClusterRecord; nodes: NodeRecord[] } {
  const id = `${own.name}-${randomId()}`;
  const record: ClusterRecord = {
    owner,
    workspace,
    id,
    infra,
    resources,
    provider: nodes[0]?.offer.provider ?? "",
    goal: "up",
    status: "INIT",
    wasUp: 0,
    autostop: null,
    mounts: null,
    sealedRemotes: null,
    held: null,
    manager: null,
    idleSince: clock.now(),
    createdAt: clock.now(),
    endedAt: null,
    ...own,
  };
  const made = nodes.map(({ offer, claim, capacity }, rank) => ({
    ...{ owner, workspace, offer, claim, capacity, rank },
    ...{ id: `${id}-${rank}`, clusterId: id, machine: null, home: null },
  }));
  return { record, nodes: made };
}

export function newJob(
  { clock }: Context,
  { owner, workspace }: Owned,
  own: Pick<JobRecord, "clusterId" | "number" | "requestId" | "name" | "spec" | "sealedSecrets">,
): JobRecord {
  return {
    owner,
    workspace,
    ...own,
    status: "INIT",
    allotments: null,
    notices: [],
    outcome: null,
    preemption: null,
    submittedAt: clock.now(),
    startedAt: null,
    cancelledAt: null,
    endedAt: null,
  };
}
