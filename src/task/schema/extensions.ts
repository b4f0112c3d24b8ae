// The fields that Skylift adds to SkyPilot's format.
import * as z from "zod";
import { count, duration, oneOf, quantity, variableName, withoutNul } from "./fields.js";
import { resourcesSchema } from "./resources.js";

export const maxNodes = 1024;

const role = z
  .strictObject({
    count: count.max(maxNodes),
    resources: resourcesSchema.refine(
      ({ any_of = [], ordered = [], ...outer }) =>
        [outer, ...any_of, ...ordered].every(({ infra, cloud, region, zone }) => !(infra ?? cloud ?? region ?? zone)),
      "cannot name a place, since all roles are in one cluster. Put it under the task's own resources.",
    ),
    run: withoutNul,
    grace: duration("s").describe("The job does not wait for this role, and stops it this long after the others end."),
  })
  .partial()
  .nullable();
const plugin = z.union([
  oneOf(["torch", "jax", "tensorflow", "keras", "ray"]),
  z
    .strictObject({
      start: withoutNul.describe("Bash that each rank runs before `run`. What it exports, `run` gets."),
      stop: withoutNul.describe("Bash that each rank runs after `run`."),
      ranks: oneOf(["gpu", "node"]).describe("Whether there is a rank for each GPU or for each node."),
    })
    .partial(),
]);
// YAML reads 1e-5 as text.
const number = quantity(
  (text) => (/^[-+]?[\d.]+(e[-+]?\d+)?$/i.test(text) && Number.isFinite(Number(text)) ? Number(text) : undefined),
  "a number",
);
const isAscending = ([low, high]: [number, number]): boolean => low <= high;
const descending = "must be [lowest, highest]. Swap the two.";
const range = z.tuple([number, number]).refine(isAscending, descending);
const parameter = z
  .strictObject({
    log: range.refine(([low]) => !(low <= 0), "must lie above 0. Use float for a range that does not."),
    float: range,
    int: z.tuple([z.int(), z.int()]).refine(isAscending, descending),
    choice: z.array(z.unknown()).min(1).max(1000),
  })
  .partial()
  .refine((kinds) => Object.keys(kinds).length === 1, "must have exactly one of log, float, int and choice.");
const path = z.string().min(1);
const edge = z.union([
  path,
  z.strictObject({ from: path, to: path.optional(), size_gb: z.number().min(0).optional() }),
]);
export const maxTrials = 100_000;
const maxParams = 100;

export const extensionFields = {
  framework: z
    .union([...plugin.options, z.array(plugin).max(8)])
    .describe("Start `run` once per rank, with this framework's variables. A list stacks several."),
  limits: z
    .strictObject({
      runtime: duration("s")
        .refine((ms) => ms > 0, "must be more than 0.")
        .describe("End the job after this long on its nodes, such as 6h."),
      cost: z.number().positive().describe("Dollars in all."),
    })
    .partial(),
  roles: z.strictObject({ chief: role, worker: role, ps: role, evaluator: role, tensorboard: role }).partial(),
  checkpoint: z.union([
    z.boolean(),
    z
      .strictObject({
        store: z.string().describe("A bucket's URL, or a name in the default store. A job resumes from what is there."),
        keep: z.int().min(1).describe("How many checkpoints to keep."),
        from: z.union([z.string(), z.int()]).describe("A job or a store to start from, while `store` is empty."),
        auto: duration("s").describe("Commit when no file is open for writing and none has changed for this long."),
      })
      .partial(),
  ]),
  depends_on: z
    .union([z.string(), z.array(z.string()), z.record(z.string(), z.array(edge).nullable())])
    .describe("In a pipeline, the tasks that must succeed first, each with any paths that it hands on."),
  sweep: z.strictObject({
    metric: z.strictObject({ name: z.string(), goal: oneOf(["min", "max"]) }),
    search: oneOf(["grid", "random", "tpe", "gp"]).optional(),
    trials: z.int().min(1).max(maxTrials).optional(),
    parallel: z.int().min(1).max(1000).optional(),
    seed: z
      .int()
      .min(0)
      .max(2 ** 31)
      .optional(),
    early_stopping: z
      .union([z.boolean(), z.strictObject({ min_steps: z.number().positive(), factor: z.number().min(1.5) }).partial()])
      .optional(),
    params: z
      .record(variableName, parameter)
      .refine((params) => Object.keys(params).length > 0, "is empty. Name at least one parameter.")
      .refine((params) => Object.keys(params).length <= maxParams, `is over the limit of ${maxParams} parameters.`),
  }),
};
