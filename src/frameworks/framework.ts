/** Where one process stands in its job. */
interface RankPlace {
  rank: number;
  worldSize: number;
  localRank: number;
  ranksPerNode: number;
  nodeRank: number;
  /** Rank 0's address, and a port that is free there. */
  host: string;
  port: number;
  hasGpus: boolean;
}

/** The variables that tell a framework's process how to find the others. The task's own `envs` win over them. */
export type Framework = (place: RankPlace) => Record<string, string | number>;
