import { resourceMaps } from "./spellings.js";
import { childOf, ensureMap, type Mapping, setChild, treeOf } from "./tree.js";

/** Values that win over a task file's own, under the file's field names. Null unsets a field. */
export interface TaskOverrides {
  name?: string;
  num_nodes?: number;
  workdir?: string | { url?: string; ref?: string };
  resources?: Record<string, unknown>;
  envs?: Record<string, string>;
  secrets?: Record<string, string>;
}

const placeFields = ["cloud", "region", "zone"];

export function applyOverrides(
  task: Mapping,
  { resources = {}, envs = {}, secrets = {}, workdir, ...fields }: TaskOverrides,
): void {
  for (const [key, value] of Object.entries(fields)) if (value !== undefined) setChild(task, key, treeOf(value));
  if (typeof workdir === "string") setChild(task, "workdir", treeOf(workdir));
  else if (workdir) {
    if (childOf(task, "workdir")?.kind !== "map") task.entries.delete("workdir");
    assign(task, "workdir", workdir);
  }

  for (const key of Object.keys(resources)) {
    const displaced = key === "infra" ? placeFields : placeFields.includes(key) ? ["infra"] : [];
    for (const map of resourceMaps(task)) for (const field of [key, ...displaced]) map.entries.delete(field);
  }
  assign(task, "resources", resources);

  // A value for a declared secret stays a secret, however it was given.
  const isSecret = ([name]: [string, string]): boolean => childOf(childOf(task, "secrets"), name) !== undefined;
  assign(task, "envs", Object.fromEntries(Object.entries(envs).filter((entry) => !isSecret(entry))));
  assign(task, "secrets", { ...Object.fromEntries(Object.entries(envs).filter(isSecret)), ...secrets });
  const plain = childOf(task, "envs");
  if (plain?.kind === "map") for (const name of Object.keys(secrets)) plain.entries.delete(name);
}

function assign(task: Mapping, field: string, values: object): void {
  for (const [key, value] of Object.entries(values)) {
    const map = value === undefined ? undefined : ensureMap(task, field);
    if (map) setChild(map, key, treeOf(value));
  }
}
