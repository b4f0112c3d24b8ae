import * as z from "zod";
import { extensionFields, maxNodes } from "./extensions.js";
import { anyMap, count, duration, oneOf, refuse, variableName, withoutNul } from "./fields.js";
import { fileMountsSchema, volumesSchema } from "./mounts.js";
import { resourcesSchema } from "./resources.js";
import { poolSchema, serviceSchema } from "./service.js";

// Linux starts no program with a longer NAME=value than 128 KiB.
const maxVariableBytes = 120 * 1024;

const name = z
  .string()
  .max(200)
  .regex(
    /^[a-zA-Z0-9]+([._-]{1,2}[a-zA-Z0-9]+)*$/,
    'may hold letters from a to z and digits, with ".", "_" or "-" between them, as in my-task.',
  );

const nodeCount = z.int().min(1).max(maxNodes);

const variableValue = withoutNul
  .refine(
    (text) => Buffer.byteLength(text) <= maxVariableBytes,
    "is over the limit of 120 KiB for a variable. Send it as a file.",
  )
  .nullable()
  .meta({ id: "variable" });
const variables = z.record(variableName, variableValue);

/** A section of SkyPilot's config, of which a task may set only `keys`. */
const section = (...keys: string[]) =>
  z.strictObject(Object.fromEntries(keys.map((key) => [key, z.unknown().optional()])));
const podKeys = ["pod_config", "custom_metadata", "provision_timeout"];
const hook = z.strictObject({
  run: z.string(),
  events: z.array(oneOf(["stop", "preemption", "down"])).optional(),
  timeout: count.optional(),
});

const config = z
  .strictObject({
    docker: section("run_options"),
    nvidia_gpus: section("disable_ecc"),
    ssh: section(...podKeys),
    kubernetes: section(
      ...podKeys,
      "dws",
      "kueue",
      "quota",
      "remote_identity",
      "enable_docker",
      "set_pod_resource_limits",
    ),
    gcp: section(
      "vpc_name",
      "subnet_names",
      "managed_instance_group",
      "enable_gvnic",
      "enable_gpu_direct",
      "placement_policy",
    ),
    azure: section("remote_identity", "vpc_name"),
    vast: section("datacenter_only", "create_instance_kwargs"),
    slurm: section("sbatch_options", "cpu_partition"),
    active_workspace: z.string(),
    hooks: z.array(hook),
  })
  .partial();

export const taskSchema = z
  .strictObject({
    name: name.describe("Shown in the queue."),
    num_nodes: z
      .union([
        nodeCount,
        z
          .strictObject({ min: nodeCount, max: nodeCount })
          .refine(({ min, max }) => min <= max, "has a min above its max. Swap the two."),
      ])
      .describe("How many nodes run the task. Resources are per node."),
    resources: resourcesSchema,
    workdir: z
      .union([z.string().min(1), z.strictObject({ url: z.string().min(1), ref: z.string().optional() })])
      .describe("A folder or git repository to copy to ~/sky_workdir, where the scripts start."),
    file_mounts: fileMountsSchema.describe("Paths on the nodes, each with the local path or bucket that fills it."),
    volumes: volumesSchema,
    envs: variables.describe("Environment variables. One with no value must be given with --env."),
    secrets: z.union([variables, z.array(z.string())]).describe("Like envs, but never shown or stored in the clear."),
    managed_secrets: z.array(z.union([z.string(), anyMap])),
    setup: withoutNul.describe("A bash script that every node runs first, on launch but not on exec."),
    run: withoutNul.describe("The bash script that is the job."),
    service: serviceSchema,
    pool: poolSchema,
    config,
    event_callback: z.string(),
    api_server_access: z.boolean(),
    inputs: z.record(z.string(), z.number()),
    outputs: z.record(z.string(), z.number()),
    ...extensionFields,
  })
  .partial()
  .superRefine((task, context) => {
    if (task.service && task.pool) refuse(context, ["pool"], 'cannot stand beside "service". Keep one of the two.');
    if (task.roles && task.num_nodes) {
      refuse(context, ["num_nodes"], 'cannot stand beside "roles", which count the nodes. Remove it.');
    }
    const roles = Object.entries(task.roles ?? {}).map(([name, role]) => ({ name, count: 1, ...role }));
    const leads = roles.filter(
      ({ name, count, grace }) => /chief|worker/.test(name) && count > 0 && grace === undefined,
    );
    if (roles.length > 0 && leads.length === 0) {
      refuse(context, ["roles"], "needs a chief or a worker with no grace, since the job ends when those have.");
    }
    if ((task.roles?.chief?.count ?? 1) > 1)
      refuse(context, ["roles", "chief", "count"], "can be at most 1. Add workers.");
    if (task.roles?.chief?.grace !== undefined) {
      refuse(
        context,
        ["roles", "chief", "grace"],
        "cannot be set, since the job always waits for its chief. Remove it.",
      );
    }
    if (roles.reduce((sum, { count }) => sum + count, 0) > maxNodes) {
      refuse(context, ["roles"], `is over the limit of ${maxNodes} nodes.`);
    }
    for (const destination of Object.keys(task.file_mounts ?? {})) {
      if (task.workdir && /^(~\/sky_workdir|\.)$/.test(destination)) {
        refuse(context, ["file_mounts", destination], "is where the workdir goes. Choose another destination.");
      }
    }
    const login = ["USERNAME", "PASSWORD", "SERVER"].map((part) => `SKYPILOT_DOCKER_${part}`);
    for (const field of ["envs", "secrets"] as const) {
      const missing = login.filter((variable) => !Object.hasOwn(task[field] ?? {}, variable));
      if (missing.length % login.length !== 0) {
        refuse(context, [field], `has part of a Docker login. Add ${missing.join(" and ")}.`);
      }
    }
  });

export type WrittenTask = z.output<typeof taskSchema>;

export type Header = z.output<typeof headerSchema>;

/** The first document of a pipeline or job group. */
export const headerSchema = z
  .strictObject({
    name,
    execution: oneOf(["serial", "parallel"]),
    primary_tasks: z.array(z.string()),
    termination_delay: z.union([duration("s"), z.record(z.string(), duration("s"))]),
    limits: extensionFields.limits,
  })
  .partial();
