import { type Accelerator, formatAccelerator } from "./accelerators.js";
import type { Infra } from "./infra.js";
import type { Candidate, WrittenResources } from "./schema/resources.js";

/** One acceptable kind of node. */
export interface Resources extends Omit<Candidate, "infra" | "cloud" | "region" | "zone" | "accelerators"> {
  infra: Infra;
  accelerator?: Accelerator;
}

export interface Alternatives {
  options: Resources[];
  /** Whether an earlier option is preferred to a cheaper one. */
  ordered: boolean;
}

/** Expands `any_of`, `ordered` and lists of accelerators to one entry for each alternative. */
export function expandResources({ any_of, ordered, ...outer }: WrittenResources = {}): Alternatives {
  const options = (ordered ?? any_of ?? [{}]).flatMap((entry): Resources[] => {
    const { infra, cloud, region, zone, accelerators, ...rest } = { ...outer, ...entry };
    if (outer.labels && entry.labels) rest.labels = { ...outer.labels, ...entry.labels };
    const kinds = accelerators?.options.length ? accelerators.options : [undefined];
    return kinds.map((accelerator) => ({ ...rest, infra: infra ?? { cloud, region, zone }, accelerator }));
  });
  return { options, ordered: ordered !== undefined || outer.accelerators?.ordered === true };
}

export function describeResources({ accelerator, cpus, memory }: Resources): string {
  const parts = [
    accelerator && formatAccelerator(accelerator),
    cpus && `${cpus.amount}${cpus.orMore ? "+" : ""} CPUs`,
    memory && `${memory.amount}${memory.orMore ? "+" : ""} GB${memory.perCpu ? " per CPU" : ""}`,
  ];
  return parts.filter(Boolean).join(", ");
}
