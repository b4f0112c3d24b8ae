// A pool for remote functions, as a client or the config describes it.
import * as z from "zod";
import { maxNodes } from "./extensions.js";
import { anyMap, duration, oneOf, refuse, withoutNul } from "./fields.js";

const words = z.array(withoutNul.min(1).refine((word) => !word.startsWith("-"), 'cannot start with "-".')).max(5000);

const step = z
  .strictObject({
    pip: words,
    index_url: withoutNul,
    extra_index_url: withoutNul,
    find_links: withoutNul,
    no_deps: z.boolean(),
    apt: words,
    run: withoutNul,
    /** A folder with a Python project, which is installed afresh for each session. */
    local: withoutNul,
  })
  .partial();

const image = z
  .strictObject({
    ...step.omit({ run: true, local: true, no_deps: true }).shape,
    commands: z.array(withoutNul),
    env: anyMap,
    /** These follow the fields above. */
    steps: z.array(step).max(200),
    base: z.string(),
    dockerfile: z.string(),
    /** Nothing is built where the node's Python has all of these: modules' names, or NAME==VERSION. */
    unless_installed: words,
  })
  .partial();
export type ImageSpec = z.output<typeof image>;
export type ImageStep = z.output<typeof step>;

const nodeCount = z.int().min(0).max(maxNodes);

/** The task's own checks apply to these. */
export const resourceKeys = ["infra", "accelerators", "cpus", "memory", "disk_size", "max_hourly_cost"] as const;
export const taskKeys = [
  "setup",
  "workdir",
  "file_mounts",
  "envs",
  "secrets",
  "framework",
  "roles",
  "checkpoint",
] as const;
const unchecked = <Key extends string>(keys: readonly Key[]) =>
  Object.fromEntries(keys.map((key) => [key, z.unknown()])) as Record<Key, z.ZodUnknown>;

export const functionPoolSchema = z
  .strictObject({
    ...unchecked([...resourceKeys, ...taskKeys]),
    resources: anyMap,
    allocation: oneOf(["on-demand", "spot", "spot-if-available"]),
    nodes: z
      .union([nodeCount, z.tuple([nodeCount, nodeCount]), z.strictObject({ min: nodeCount, max: nodeCount })])
      .transform((nodes, context) => {
        const [min, max] =
          typeof nodes === "number" ? [nodes, nodes] : Array.isArray(nodes) ? nodes : [nodes.min, nodes.max];
        if (max < 1) refuse(context, [], "must allow at least 1 node.");
        else if (min > max) refuse(context, [], "has a minimum above its maximum. Swap the two.");
        return { min, max };
      }),
    slots: z.int().min(1).max(1024),
    cluster: z.string(),
    image,
    retries: z.int().min(0).max(1000),
    ttl: duration("s"),
    keep: z.boolean(),
    idle: duration("s"),
  })
  .partial();

export type FunctionPoolSpec = z.output<typeof functionPoolSchema>;
