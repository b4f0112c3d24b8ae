import type { Task } from "../task/parse.js";
import { formatPath, type Path, type Problems } from "../task/problems.js";
import type { Resources } from "../task/resources.js";

/** A provider lists those that it honours. Running without one would be running something else, so it is refused. */
const essentialResources = {
  image_id: "Remove it, or pass --image-id none, to run without the image.",
  instance_type: "Remove it, or pass --instance-type none.",
  accelerator_args: "Remove it.",
  volumes: "Remove it.",
} as const;

/** Running without these gives the same results, so they get a warning. */
const optionalResources = [
  ...["use_spot", "disk_size", "ephemeral_storage", "disk_tier", "network_tier", "local_disk"],
  ...["ports", "labels", "job_recovery", "priority", "priority_class"],
] as const;

export type ResourceField = keyof typeof essentialResources | (typeof optionalResources)[number];

const essentialFields = ["volumes", "service", "managed_secrets"] as const;
/** Each is for one command. */
const specialFields = { pool: "jobs pool apply", sweep: "sweep launch", depends_on: "jobs launch" } as const;
export type SpecialField = keyof typeof specialFields;
const optionalFields = ["event_callback", "inputs", "outputs", "api_server_access"] as const;

function isSet(value: unknown): boolean {
  return (
    value !== undefined &&
    value !== null &&
    value !== false &&
    (typeof value !== "object" || Object.keys(value).length > 0)
  );
}

/** Names each field of the task that no provider of this version can honour. */
export function checkTaskSupport(
  { fields, minNodes, locate }: Task,
  takes: readonly SpecialField[],
  problems: Problems,
): void {
  const refuse = (path: Path, what: string, fix: string): void =>
    problems.error(locate(path), `${formatPath(path)}: this version of Skylift cannot run ${what}. ${fix}`);
  const warn = (path: Path): void =>
    problems.warn(locate(path), `${formatPath(path)} has no effect in this version of Skylift.`);

  for (const field of essentialFields) {
    if (isSet(fields[field])) refuse([field], "a task with this field", "Remove it to run the rest as a plain job.");
  }
  for (const [field, command] of Object.entries(specialFields) as [SpecialField, string][]) {
    if (isSet(fields[field]) && !takes.includes(field)) {
      problems.error(
        locate([field]),
        `${field}: only \`skylift ${command}\` takes this field. Use that, or remove it.`,
      );
    }
  }
  if (minNodes !== undefined && !takes.includes("depends_on")) {
    problems.error(
      locate(["num_nodes"]),
      "num_nodes: only `skylift jobs launch` takes a range, and not on a pool. Use that, or give one number.",
    );
  }
  if (Array.isArray(fields.secrets) && fields.secrets.length > 0) {
    refuse(["secrets"], "a task that names a secrets provider", 'Write "NAME:" for each, and pass --secret NAME.');
  }
  for (const field of optionalFields) if (isSet(fields[field])) warn([field]);
  for (const [section, value] of Object.entries(fields.config ?? {})) if (isSet(value)) warn(["config", section]);
  const autostop = fields.resources?.autostop;
  if (typeof autostop === "object" && autostop.hook !== undefined) warn(["resources", "autostop", "hook"]);
}

/** Names each field of the chosen resources that their provider does not honour. */
export function checkResourceSupport(
  { locate }: Task,
  resources: Resources,
  provider: { name: string; honours: readonly ResourceField[] },
  problems: Problems,
): void {
  const unhonoured = (field: ResourceField): boolean => isSet(resources[field]) && !provider.honours.includes(field);
  for (const [field, fix] of Object.entries(essentialResources)) {
    if (unhonoured(field as ResourceField)) {
      problems.error(locate(["resources", field]), `resources.${field} cannot be honoured on ${provider.name}. ${fix}`);
    }
  }
  for (const field of optionalResources.filter(unhonoured)) {
    const detail = field === "ports" ? ": the machine's own firewall decides which ports are open" : "";
    const where =
      field === "job_recovery" || field === "priority" ? "outside `skylift jobs launch`" : `on ${provider.name}`;
    problems.warn(locate(["resources", field]), `resources.${field} has no effect ${where}${detail}.`);
  }
}
