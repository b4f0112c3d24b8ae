import type { Capacity, Demand } from "../protocol/agent.js";

// Ten shares of 0.1 must fill exactly one GPU.
const slack = 1e-9;

/** What is left of `capacity` while `taken` is in use. */
export function remaining(capacity: Capacity, taken: readonly Capacity[]): Capacity {
  const shares = taken.flatMap((part) => part.gpus);
  return {
    cpus: taken.reduce((left, part) => left - part.cpus, capacity.cpus),
    gpus: capacity.gpus.map(({ id, share }) => ({
      id,
      share: shares.reduce((left, gpu) => left - (gpu.id === id ? gpu.share : 0), share),
    })),
  };
}

/** A part of `free` that meets `demand`. A fraction goes to the fullest GPU that has room, which keeps whole ones free. */
export function allot(free: Capacity, demand: Demand): Capacity | undefined {
  if (demand.cpus > free.cpus + slack) return undefined;
  const count = Math.ceil(demand.gpus);
  const share = Math.min(1, demand.gpus);
  const fitting = free.gpus.filter((gpu) => gpu.share + slack >= share).sort((a, b) => a.share - b.share);
  if (fitting.length < count) return undefined;
  return { cpus: demand.cpus, gpus: fitting.slice(0, count).map(({ id }) => ({ id, share })) };
}

/** Meets each of `demands` on a later node than the one before, or meets none. The other nodes get undefined. */
export function allotGang(free: readonly Capacity[], demands: readonly Demand[]): (Capacity | undefined)[] | undefined {
  let met = 0;
  const parts = free.map((node) => {
    const demand = demands[met];
    const part = demand && allot(node, demand);
    if (part) met++;
    return part;
  });
  return met === demands.length ? parts : undefined;
}
