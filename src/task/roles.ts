import type { Accelerator } from "./accelerators.js";
import { expandResources, type Resources } from "./resources.js";
import type { WrittenTask } from "./schema/task.js";

/** In the order of their nodes. */
const roleNames = ["chief", "worker", "ps", "evaluator", "tensorboard"] as const;
export type RoleName = (typeof roleNames)[number];

export interface Role {
  name: RoleName;
  count: number;
  /** Alternatives, each of which is laid over the task's resources. A null accelerator takes the task's away. */
  sizes: (Omit<Resources, "infra" | "accelerator"> & { accelerator?: Accelerator | null })[];
  run?: string;
  /** Set on an auxiliary role, which is stopped this long after the others have ended. */
  graceMs?: number;
}

const defaultGraceMs: Partial<Record<RoleName, number>> = { ps: 5000, evaluator: 30_000, tensorboard: 5000 };

export function readRoles(written: WrittenTask["roles"]): Role[] | undefined {
  const roles = roleNames.flatMap((name): Role | [] => {
    if (written?.[name] === undefined) return [];
    const { count = 1, resources = {}, run, grace = defaultGraceMs[name] } = written[name] ?? {};
    const needsNoGpu = name === "ps" || name === "tensorboard" || resources.accelerators?.options.length === 0;
    const sizes = expandResources(resources).options.map(({ infra: _, accelerator, ...size }) => ({
      ...size,
      ...((accelerator || needsNoGpu) && { accelerator: accelerator ?? null }),
    }));
    return count > 0 ? { name, count, sizes, run, graceMs: grace } : [];
  });
  return roles.length > 0 ? roles : undefined;
}

/** Each node's role. */
export function rolesByNode(numNodes: number, roles: readonly Role[] | undefined): (Role | undefined)[] {
  return roles?.flatMap((role) => Array<Role>(role.count).fill(role)) ?? Array(numNodes).fill(undefined);
}

/** What would do for a node of that role, best first. */
export function resourcesFor(role: Role | undefined, resources: Resources): Resources[] {
  return (role?.sizes ?? [{}]).map(({ accelerator = resources.accelerator, ...size }) => ({
    ...resources,
    ...size,
    accelerator: accelerator ?? undefined,
  }));
}

/** These see the chief's files. */
export function observes(role: RoleName | undefined): boolean {
  return role === "evaluator" || role === "tensorboard";
}
