import type * as z from "zod";
import { formatList } from "../base/format.js";
import { didYouMean } from "../base/suggest.js";
import { formatPath, type Path, type Problems } from "./problems.js";
import { exportedText, isUnset, nodeAt, plainOf, positionOf, type Tree } from "./tree.js";

type Issue = z.core.$ZodIssue;

const typeNames: Record<string, string> = {
  string: "text",
  number: "a number",
  int: "a whole number",
  boolean: "true or false",
  array: "a list",
  tuple: "a list",
  object: "a map of keys and values",
  record: "a map of keys and values",
};

/** Checks a tree against a schema, reporting each fault at its place and in a user's words. */
export function check<Schema extends z.ZodType>(
  schema: Schema,
  tree: Tree,
  problems: Problems,
): z.output<Schema> | undefined {
  const result = schema.safeParse(plainOf(tree), { error: knownKeysAsMessage });
  for (const issue of result.error?.issues ?? []) report(issue, [], tree, problems);
  return result.data;
}

/** An issue does not say which keys were allowed, so they travel in its message. */
function knownKeysAsMessage(issue: z.core.$ZodRawIssue): string | undefined {
  return issue.code === "unrecognized_keys" ? Object.keys((issue.inst as z.ZodObject).shape).join(" ") : undefined;
}

function report(issue: Issue, prefix: Path, tree: Tree, problems: Problems): void {
  const path = [...prefix, ...issue.path];
  if (issue.code === "unrecognized_keys") {
    const known = issue.message.split(" ");
    for (const key of issue.keys) {
      const fix = misplaced(key, path) ?? didYouMean(key, known, `The fields here are ${formatList(known, 30)}.`);
      problems.error(positionOf(tree, [...path, key], "key"), `Unknown field "${formatPath([...path, key])}". ${fix}`);
    }
    return;
  }
  // Of a field's several forms, the one with the value's own type is the one that was meant.
  const meant = issue.code === "invalid_union" ? issue.errors.find((form) => !form.some(isWrongType)) : undefined;
  if (meant) {
    for (const inner of meant) report(inner, path, tree, problems);
    return;
  }
  const subject = path.length > 0 ? formatPath(path) : "The file";
  const part = issue.code === "invalid_key" ? "key" : "value";
  problems.error(positionOf(tree, path, part), `${subject} ${complaint(issue, nodeAt(tree, path), path)}`);
}

function isWrongType(issue: Issue): boolean {
  if (issue.path.length > 0) return false;
  return (
    issue.code === "invalid_type" ||
    (issue.code === "invalid_union" && issue.errors.every((form) => form.some(isWrongType)))
  );
}

function expectedTypes(issue: Issue): string[] {
  if (issue.code === "invalid_union") return issue.errors.flat().flatMap(expectedTypes);
  return issue.code === "invalid_type" && issue.path.length === 0 && issue.expected !== "null" ? [issue.expected] : [];
}

function complaint(issue: Issue, node: Tree | undefined, path: Path): string {
  switch (issue.code) {
    case "invalid_type":
    case "invalid_union": {
      const types = issue.code === "invalid_type" ? [issue.expected] : expectedTypes(issue);
      const wanted = [...new Set(types.map((type) => typeNames[type] ?? type))].join(" or ");
      if (!node || isUnset(node)) return `needs a value: ${wanted}.`;
      return `must be ${wanted}, not ${describe(node, path)}.${fieldHint(path) ?? typeHint(types, node)}`;
    }
    case "too_small":
      if (issue.origin !== "number") {
        return `needs at least ${issue.minimum} ${issue.origin === "string" ? "character" : "item"}(s).`;
      }
      return `must be ${issue.inclusive ? "at least" : "more than"} ${issue.minimum}.`;
    case "too_big":
      return `is over the limit of ${issue.maximum}${issue.origin === "string" ? " characters" : issue.origin === "array" ? " items" : ""}.`;
    case "invalid_value":
      return `must be one of ${issue.values.join(", ")}.`;
    case "invalid_key":
      return issue.issues[0]?.message ?? issue.message;
    default:
      return issue.message;
  }
}

function describe(node: Tree, path: Path): string {
  if (node.kind !== "scalar") return node.kind === "list" ? "a list" : "a map";
  if (path.includes("secrets") || path.includes("password")) return "a single value";
  const text = exportedText(node).slice(0, 60);
  if (typeof node.value === "string") return `the text ${JSON.stringify(text)}`;
  const written = node.source === undefined || node.source === text ? "" : ` (YAML's reading of ${node.source})`;
  return typeof node.value === "boolean" ? (node.source ?? text) : `the number ${text}${written}`;
}

const fieldHints: [RegExp, string][] = [
  [/^checkpoint$/, " For a store, write `checkpoint: {store: URL}`."],
  [/^checkpoint\.auto$/, " Give a time, such as 30s."],
  [/^sweep\.params\.\w+$/, " Write a range or a choice, such as `{float: [0, 1]}` or `{choice: [1, 2]}`."],
];

function fieldHint(path: Path): string | undefined {
  return fieldHints.find(([field]) => field.test(formatPath(path)))?.[1];
}

function typeHint(types: string[], node: Tree): string {
  if (node.kind === "list") return types.includes("string") ? " For several lines, write a `|` block." : "";
  if (node.kind !== "scalar") return "";
  if (typeof node.value !== "string") return types.includes("string") ? " Put it in quotes." : "";
  if (node.source === undefined && /^(-?[\d.]+|true|false)$/i.test(node.value)) return " Remove the quotes.";
  return /^[\w-]+:(?!\/\/)\S/.test(node.value) ? " Put a space after the colon." : "";
}

const resourceFields = [
  "accelerators",
  "gpus",
  "cpus",
  "memory",
  "infra",
  "cloud",
  "use_spot",
  "ports",
  "disk_size",
  "image_id",
  "autostop",
  "job_recovery",
  "priority",
];
const taskFields = ["num_nodes", "run", "setup", "envs", "workdir", "file_mounts", "secrets"];

function misplaced(key: string, path: Path): string | undefined {
  if (path.length === 0 && resourceFields.includes(key)) return 'It belongs under "resources".';
  if (formatPath(path) === "resources" && taskFields.includes(key)) {
    return "It belongs at the top level; remove its indentation.";
  }
  return undefined;
}
