import type { FrameworkName } from "../protocol/agent.js";
import type { Framework } from "./framework.js";
import { jax } from "./jax.js";
import { torch } from "./torch.js";

export const frameworks: Record<FrameworkName, Framework> = { torch, jax };

export function isFramework(name: string | undefined): name is FrameworkName {
  return name !== undefined && Object.hasOwn(frameworks, name);
}

/** With a framework there is a rank for each GPU; otherwise, and with no GPU, one for the node. */
export function ranksPerNode(framework: FrameworkName | undefined, gpus: number): number {
  return framework ? Math.max(1, Math.ceil(gpus)) : 1;
}
