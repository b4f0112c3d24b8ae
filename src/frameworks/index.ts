import type { FrameworkName, Plugin, Stack } from "../protocol/agent.js";
import type { Framework } from "./framework.js";
import { jax } from "./jax.js";
import { ray } from "./ray.js";
import { tensorflow } from "./tensorflow.js";
import { torch } from "./torch.js";

/** Keras adds only the choice of a back end, which `completeStack` makes. */
const frameworks: Record<FrameworkName, Framework> = { torch, jax, tensorflow, keras: {}, ray };
const kerasBackends = ["tensorflow", "jax", "torch"] as const;

export function frameworksOf(stack: Stack | undefined): Framework[] {
  return [stack ?? []].flat().map((plugin) => (typeof plugin === "string" ? frameworks[plugin] : plugin));
}

/** Puts a back end under Keras if the stack has none, and gives the variable that tells Keras of it. */
export function completeStack(
  written: Stack | undefined,
  envs: Record<string, string>,
): { framework?: Plugin[]; envs: Record<string, string> } {
  const stack = [written ?? []].flat();
  if (!stack.includes("keras")) return { framework: stack.length > 0 ? stack : undefined, envs };
  const stacked = kerasBackends.find((name) => stack.includes(name));
  const backend = stacked ?? kerasBackends.find((name) => name === envs.KERAS_BACKEND) ?? "tensorflow";
  return { framework: stacked ? stack : [backend, ...stack], envs: { KERAS_BACKEND: backend, ...envs } };
}

/** A rank for each GPU if a framework wants that and none wants the whole node; otherwise one. */
export function ranksPerNode(stack: Stack | undefined, gpus: number): number {
  const wishes = frameworksOf(stack).map(({ ranks }) => ranks);
  return wishes.includes("gpu") && !wishes.includes("node") ? Math.max(1, Math.ceil(gpus)) : 1;
}
