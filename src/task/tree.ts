import { fromFlags, type Path, type Position } from "./problems.js";
import { pythonRepr, pythonText, type ScalarValue } from "./pyyaml.js";

/** A YAML value with aliases and merges resolved, which still knows where it was written. */
export type Tree = Scalar | List | Mapping;

export interface Scalar {
  kind: "scalar";
  at: Position;
  value: ScalarValue;
  /** As written, for a value that was not quoted. */
  source?: string;
}

interface List {
  kind: "list";
  at: Position;
  items: Tree[];
}

export interface Mapping {
  kind: "map";
  at: Position;
  entries: Map<string, { key: Scalar; value: Tree }>;
}

export function treeOf(value: unknown, at = fromFlags): Tree {
  if (Array.isArray(value)) return { kind: "list", at, items: value.map((item) => treeOf(item, at)) };
  if (typeof value === "object" && value !== null) {
    const map = emptyMap(at);
    for (const [key, item] of Object.entries(value)) if (item !== undefined) setChild(map, key, treeOf(item, at));
    return map;
  }
  return {
    kind: "scalar",
    at,
    value: Number.isSafeInteger(value) ? BigInt(value as number) : ((value ?? null) as ScalarValue),
  };
}

export function emptyMap(at = fromFlags): Mapping {
  return { kind: "map", at, entries: new Map() };
}

export function plainOf(tree: Tree): unknown {
  if (tree.kind === "list") return tree.items.map(plainOf);
  if (tree.kind === "map") {
    return Object.fromEntries([...tree.entries].map(([key, { value }]) => [key, plainOf(value)]));
  }
  return typeof tree.value === "bigint" ? Number(tree.value) : tree.value;
}

export function childOf(tree: Tree | undefined, key: PropertyKey): Tree | undefined {
  if (tree?.kind === "map") return tree.entries.get(String(key))?.value;
  return tree?.kind === "list" && typeof key === "number" ? tree.items[key] : undefined;
}

export function setChild(map: Mapping, key: string, value: Tree): void {
  map.entries.set(key, { key: { kind: "scalar", at: value.at, value: key }, value });
}

/** The map under `key`, made if the key is unset. Undefined if something else is there. */
export function ensureMap(map: Mapping, key: string): Mapping | undefined {
  if (isUnset(childOf(map, key))) setChild(map, key, emptyMap());
  const child = childOf(map, key);
  return child?.kind === "map" ? child : undefined;
}

export function isUnset(tree: Tree | undefined): boolean {
  return tree === undefined || (tree.kind === "scalar" && tree.value === null);
}

export function nodeAt(tree: Tree, path: Path): Tree | undefined {
  return path.reduce<Tree | undefined>(childOf, tree);
}

/** Where `path` was written: a scalar's own place, otherwise its key's, or the nearest parent that exists. */
export function positionOf(tree: Tree, path: Path, part: "key" | "value" = "value"): Position {
  const last = path.at(-1);
  if (last === undefined) return tree.at;
  const parent = nodeAt(tree, path.slice(0, -1));
  const node = childOf(parent, last);
  if (node === undefined) return positionOf(tree, path.slice(0, -1), "key");
  const wantsKey = part === "key" || node.kind !== "scalar" || node.value === null;
  return (wantsKey && parent?.kind === "map" && parent.entries.get(String(last))?.key.at) || node.at;
}

/** Python's `str()` of the value, which is what SkyPilot exports for an environment variable. */
export function exportedText(tree: Tree, nested = false): string {
  if (tree.kind === "scalar") return nested ? pythonRepr(tree.value) : pythonText(tree.value);
  if (tree.kind === "list") return `[${tree.items.map((item) => exportedText(item, true)).join(", ")}]`;
  const pairs = [...tree.entries.values()].map(
    ({ key, value }) => `${exportedText(key, true)}: ${exportedText(value, true)}`,
  );
  return `{${pairs.join(", ")}}`;
}
