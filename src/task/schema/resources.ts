import * as z from "zod";
import { didYouMean } from "../../base/suggest.js";
import { type Accelerator, parseAccelerator } from "../accelerators.js";
import { cloudName, cloudNames, type Infra, parseInfra } from "../infra.js";
import { anyMap, count, duration, labels, oneOf, quantity, readGigabytes, refuse, size } from "./fields.js";

function checkCloud(cloud: string | undefined, context: z.RefinementCtx): void {
  if (cloud === undefined || cloudNames.includes(cloud)) return;
  const hint = `Use a provider such as local, or ssh/${cloud} for a host of that name.`;
  refuse(context, [], `names an unknown provider "${cloud}". ${didYouMean(cloud, [...cloudNames, "k8s"], hint)}`);
}

const infra = z.string().transform((text, context): Infra => {
  const parsed = parseInfra(text);
  if (!parsed) refuse(context, [], `must look like cloud/region/zone, ssh/HOST or local, not "${text}".`);
  checkCloud(parsed?.cloud, context);
  return parsed ?? {};
});

const accelerators = z
  .union([z.string(), z.array(z.string()).min(1), z.record(z.string(), z.number().positive().nullable())])
  .transform((value, context): { options: Accelerator[]; ordered: boolean } => {
    const written =
      typeof value === "string"
        ? [value]
        : Array.isArray(value)
          ? value
          : Object.entries(value).map(([name, n]) => (n === null ? name : `${name}:${n}`));
    const options = written.flatMap((text) => {
      const accelerator = parseAccelerator(text);
      if (!accelerator) {
        refuse(
          context,
          [],
          `must name a model or a size, like A100, A100:4, L4:0.5 or 80GB+, with a count above 0, not "${text}".`,
        );
      }
      return accelerator ?? [];
    });
    return { options, ordered: Array.isArray(value) };
  });

const cpus = quantity((text) => {
  const match = /^(\d*\.?\d+)(\+)?$/.exec(text);
  return match && Number(match[1]) > 0 ? { amount: Number(match[1]), orMore: match[2] !== undefined } : undefined;
}, "a number of CPUs such as 4, or 4+ for at least 4");

const memory = quantity((text) => {
  const amount = readGigabytes(text.replace(/[+x]$/, ""));
  return amount === undefined ? undefined : { amount, orMore: /[+x]$/.test(text), perCpu: text.endsWith("x") };
}, "gigabytes such as 16, 16+ or 16GB+, or 4x for 4 GB per CPU");

const portRanges = quantity((text) => {
  const ranges = text.split(",").map((range) => range.trim());
  const valid = ranges.every((range) => {
    const [, low, high = low] = /^(\d+)(?:-(\d+))?$/.exec(range) ?? [];
    return Number(low) >= 1 && Number(low) <= Number(high) && Number(high) <= 65_535;
  });
  return valid ? ranges : undefined;
}, "ports from 1 to 65535, such as 8080 or 9000-9010");

export const waitForChoices = ["jobs_and_ssh", "jobs", "none"] as const;

const autostop = z.union([
  z.boolean(),
  duration("m"),
  z.strictObject({
    idle_minutes: z.number().min(0).optional(),
    down: z.boolean().optional(),
    wait_for: oneOf(waitForChoices).optional(),
    hook: z.string().optional(),
    hook_timeout: count.optional(),
  }),
]);

const strategy = oneOf(["EAGER_NEXT_REGION", "FAILOVER", "none"]);
const exitCode = z.int().min(0).max(255);
const jobRecovery = z.union([
  strategy,
  z.strictObject({
    strategy: strategy.nullish(),
    max_restarts_on_errors: count.optional(),
    recover_on_exit_codes: z.union([exitCode, z.array(exitCode)]).optional(),
  }),
]);

const fields = {
  infra: infra.describe("Where to run: local, ssh/HOST, ssh/GROUP or cloud/region/zone."),
  cloud: z.string().transform(cloudName).superRefine(checkCloud).describe("Older spelling of the first part of infra."),
  region: z.string(),
  zone: z.string(),
  accelerators: accelerators.describe(
    "GPUs on each node: A100, A100:4, L4:0.5 or 80GB+. A list is in order of preference.",
  ),
  accelerator_args: z
    .strictObject({
      runtime_version: z.string(),
      tpu_name: z.string(),
      tpu_vm: z.boolean(),
      gcp_queued_resource: z.boolean(),
    })
    .partial(),
  cpus: cpus.describe("CPUs on each node: 4, or 4+ for at least 4."),
  memory: memory.describe("GB of memory on each node: 16, 16+, or 4x per CPU."),
  instance_type: z.string(),
  use_spot: z.boolean(),
  disk_size: size,
  ephemeral_storage: size,
  disk_tier: oneOf(["low", "medium", "high", "ultra", "best", "none"]),
  network_tier: oneOf(["standard", "best"]),
  local_disk: z
    .string()
    .regex(/^((nvme|ssd)(:\d+(\.\d+)?\+?)?|\d+(\.\d+)?\+?)$/i, "must look like nvme:1000+, ssd:500 or nvme."),
  autostop: autostop.describe("Stop the cluster, or take it down, after this many idle minutes."),
  job_recovery: jobRecovery,
  ports: z.union([portRanges, z.array(portRanges).transform((ranges) => ranges.flat())]).nullable(),
  image_id: z.union([z.string(), z.record(z.string(), z.string().nullable())]).nullable(),
  labels,
  max_hourly_cost: z.number().positive(),
  priority: z.int().min(-1000).max(1000),
  priority_class: z.string(),
  volumes: z.array(anyMap),
};

const candidate = z.strictObject(fields).partial();
export type Candidate = z.output<typeof candidate>;

const candidates = z.array(candidate).min(1).max(256);

export const resourcesSchema = candidate
  .extend({
    any_of: candidates.optional().describe("Alternatives, of which the cheapest is taken."),
    ordered: candidates.optional().describe("Alternatives, in order of preference."),
  })
  .superRefine(({ any_of, ordered, ...outer }, context) => {
    const listName = ordered ? "ordered" : "any_of";
    const entries = ordered ?? any_of;
    if (any_of && ordered) refuse(context, ["ordered"], 'cannot stand beside "any_of". Keep one of the two.');
    if (entries && (outer.accelerators?.options.length ?? 0) > 1 && (ordered || outer.accelerators?.ordered)) {
      refuse(context, ["accelerators"], `cannot list alternatives beside "${listName}". Give each an entry there.`);
    }
    for (const [index, entry] of (entries ?? [{}]).entries()) {
      const path = entries ? [listName, index] : [];
      const { infra, cloud, region, zone } = { ...outer, ...entry };
      if (infra && (cloud ?? region ?? zone) !== undefined) {
        refuse(
          context,
          entry.infra ? [...path, "infra"] : ["infra"],
          "cannot stand beside cloud, region or zone. Write infra: cloud/region/zone.",
        );
      }
      if ((entry.accelerators?.options.length ?? 0) > 1) {
        refuse(context, [...path, "accelerators"], "must name one kind. Give each alternative an entry of its own.");
      }
    }
  });

export type WrittenResources = z.output<typeof resourcesSchema>;
