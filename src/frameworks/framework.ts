import type { PluginScripts } from "../protocol/agent.js";
import type { RoleName } from "../task/roles.js";

/** Where one process stands in its job. */
export interface RankPlace {
  rank: number;
  /** How many ranks train: with roles, the chief's and the workers'. */
  worldSize: number;
  localRank: number;
  ranksPerNode: number;
  nodeRank: number;
  /** Each has a port that is free there, and is this plug-in's alone. */
  nodes: { host: string; port: number; role?: RoleName }[];
  /** Those of rank 0's node. */
  host: string;
  port: number;
  hasGpus: boolean;
}

export interface Framework extends PluginScripts {
  /** What tells a process how to find the others. The task's own `envs` win over these. */
  variables?(place: RankPlace): Record<string, string | number>;
}

export function addressOf({ host, port }: { host: string; port: number }): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}
