import type { Capacity } from "../protocol/agent.js";
import type { Resources } from "../task/resources.js";

export interface Gpu {
  id: string;
  name: string;
  memoryGb: number;
  /** Something holds memory on it, whether Skylift started that or not. */
  busy: boolean;
}

/** A machine that a node could be put on. */
export interface Offer {
  provider: string;
  /** Offers with the same `infra` can make up one cluster. */
  infra: string;
  /** What the user calls it. */
  host: string;
  /** The same for every name of one machine, so that what is taken of it adds up. */
  machine: string;
  cpus: number;
  memoryGb: number;
  gpus: Gpu[];
  hourlyCost: number;
  /** It stands in for any number of nodes, which then share its CPUs and memory. */
  stackable: boolean;
  /** A machine is made for each node, so that nothing of it is ever taken. */
  dedicated?: boolean;
  /** What the provider needs in order to create a node on it. Must survive JSON. */
  details: unknown;
}

/** What a node has reserved of its machine. */
export interface Claim extends Capacity {
  machine: string;
  memoryGb: number;
  /** What it was reserved for, where a role made that differ from the cluster's resources. */
  resources?: Resources;
}
