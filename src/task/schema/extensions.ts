// The fields that Skylift adds to SkyPilot's format.
import * as z from "zod";
import { count, duration, oneOf } from "./fields.js";
import { resourcesSchema } from "./resources.js";

const role = z.strictObject({ count, resources: resourcesSchema, run: z.string() }).partial().nullable();
const range = z.tuple([z.number(), z.number()]);
const parameter = z
  .strictObject({ log: range, float: range, int: z.tuple([z.int(), z.int()]), choice: z.array(z.unknown()).min(1) })
  .partial()
  .refine((kinds) => Object.keys(kinds).length === 1, "must have exactly one of log, float, int and choice.");
const edge = z.strictObject({ from: z.string(), to: z.string(), size_gb: z.number().min(0).optional() });

export const extensionFields = {
  framework: oneOf(["torch", "jax", "tensorflow", "keras", "ray"]).describe(
    "Start `run` once per rank, with this framework's variables.",
  ),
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
  depends_on: z.union([z.array(z.string()), z.record(z.string(), z.array(edge).nullable())]),
  sweep: z.strictObject({
    metric: z.strictObject({ name: z.string(), goal: oneOf(["min", "max"]) }),
    search: oneOf(["grid", "random", "tpe", "gp"]).optional(),
    trials: z.int().min(1).optional(),
    parallel: z.int().min(1).optional(),
    params: z.record(z.string(), parameter),
  }),
};
