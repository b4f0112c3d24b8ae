import type { Problems } from "./problems.js";
import { childOf, isUnset, type Mapping, type Tree } from "./tree.js";

/** Rewrites aliases and SkyPilot's older field names to today's, and drops the fields left empty. */
export function modernize(task: Mapping, problems: Problems): void {
  const move = (from: Mapping, oldKey: string, to: Mapping, newKey: string, oldName?: string): void => {
    const entry = from.entries.get(oldKey);
    if (!entry) return;
    from.entries.delete(oldKey);
    if (isUnset(entry.value)) return;
    if (!isUnset(childOf(to, newKey))) {
      problems.error(entry.key.at, `"${oldKey}" is another spelling of "${newKey}". Keep only "${newKey}".`);
    } else to.entries.set(newKey, entry);
    if (oldName) problems.warn(entry.key.at, `"${oldName}" is now called "${newKey}". Rename it.`);
  };
  const experimental = childOf(task, "experimental");
  if (experimental?.kind === "map") {
    move(experimental, "config_overrides", task, "config", "experimental.config_overrides");
    if (experimental.entries.size === 0) task.entries.delete("experimental");
  }
  move(task, "dependson", task, "depends_on");
  const roles = childOf(task, "roles");
  const owners = [task, ...(roles?.kind === "map" ? [...roles.entries.values()].map(({ value }) => value) : [])];
  for (const resources of owners.flatMap(resourceMaps)) {
    move(resources, "gpus", resources, "accelerators");
    move(resources, "spot_recovery", resources, "job_recovery", "resources.spot_recovery");
  }
}

/** A known field with no value counts as unset. An unknown one stays, to be reported. */
export function dropEmpty(map: Tree | undefined, known: object): void {
  if (map?.kind !== "map") return;
  for (const [key, { value }] of map.entries) if (isUnset(value) && Object.hasOwn(known, key)) map.entries.delete(key);
}

/** `resources` and each of its alternatives. */
export function resourceMaps(task: Tree): Mapping[] {
  const resources = childOf(task, "resources");
  const lists = ["any_of", "ordered"].map((key) => childOf(resources, key));
  const alternatives = lists.flatMap((list) => (list?.kind === "list" ? list.items : []));
  return [resources, ...alternatives].filter((tree) => tree?.kind === "map");
}
