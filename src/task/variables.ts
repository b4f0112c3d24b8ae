import type { Problems } from "./problems.js";
import { childOf, exportedText, isUnset, type Mapping, type Scalar, type Tree } from "./tree.js";

export interface Variables {
  values: Map<string, string>;
  /** Declared with no value. */
  missing: string[];
}

/** Turns `envs` or `secrets` into text in place, as SkyPilot would export it. */
export function readVariables(task: Mapping, field: "envs" | "secrets", problems: Problems): Variables {
  const variables: Variables = { values: new Map(), missing: [] };
  const map = childOf(task, field);
  for (const [name, entry] of map?.kind === "map" ? map.entries : []) {
    const { value } = entry;
    if (isUnset(value)) {
      variables.missing.push(name);
      continue;
    }
    const text = exportedText(value);
    if (value.kind === "scalar" && surprises(value, text)) {
      const change = field === "secrets" ? "is not exported as written" : `is exported as ${text}, not ${value.source}`;
      const type = typeof value.value === "boolean" ? "true or false" : "a number";
      problems.warn(
        value.at,
        `${field}.${name} ${change}, because YAML reads it as ${type}. Put it in quotes to keep it.`,
      );
    }
    entry.value = { kind: "scalar", at: value.at, value: text };
    variables.values.set(name, text);
  }
  return variables;
}

export function surprises({ source, value }: Scalar, text: string): boolean {
  if (source === undefined || source === text) return false;
  // 1.0e-4 becomes 0.0001, which nobody minds.
  return !(typeof value === "number" && /e/i.test(source));
}

const substitutedFields = ["file_mounts", "service", "workdir", "volumes", "checkpoint"];

/** Replaces `$NAME` and `${NAME}` where SkyPilot does, and in `checkpoint`. Unknown names stay as they are. */
export function substitute(task: Mapping, values: Map<string, string>): void {
  const replace = (text: string): string =>
    text.replace(/\$\{?([a-zA-Z_]\w*)\}?/g, (whole, name: string) => values.get(name) ?? whole);
  const visit = (tree: Tree | undefined): void => {
    if (tree?.kind === "scalar" && typeof tree.value === "string") tree.value = replace(tree.value);
    if (tree?.kind === "list") tree.items.forEach(visit);
    if (tree?.kind !== "map") return;
    tree.entries = new Map([...tree.entries].map(([key, entry]) => [replace(key), entry]));
    for (const { value } of tree.entries.values()) visit(value);
  };
  for (const field of substitutedFields) visit(childOf(task, field));
}
