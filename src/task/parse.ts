import { didYouMean } from "../base/suggest.js";
import { check } from "./check.js";
import { applyOverrides, type TaskOverrides } from "./overrides.js";
import { type Path, type Position, Problems } from "./problems.js";
import { type Alternatives, expandResources } from "./resources.js";
import { resourcesSchema } from "./schema/resources.js";
import { headerSchema, taskSchema, type WrittenTask } from "./schema/task.js";
import { dropEmpty, modernize } from "./spellings.js";
import { childOf, positionOf, type Tree, treeOf } from "./tree.js";
import { readVariables, substitute } from "./variables.js";
import { readYaml } from "./yaml.js";

export interface Task {
  /** The fields that were set, under their names in the file. */
  fields: WrittenTask;
  numNodes: number;
  resources: Alternatives;
  envs: Record<string, string>;
  secrets: Record<string, string>;
  /** Variables that are declared without a value. */
  needs: { name: string; field: "envs" | "secrets" }[];
  /** Where a field was written. */
  locate(path: Path): Position;
}

export interface TaskFile {
  tasks: Task[];
  /** The file has a header or several tasks. */
  isPipeline: boolean;
  problems: Problems;
}

/** Reads YAML text, or the same structure as an object. Bad input is reported in `problems`, never thrown. */
export function parseTaskFile(input: string | object, overrides: TaskOverrides = {}): TaskFile {
  const problems = new Problems();
  const documents = typeof input === "string" ? readYaml(input, problems) : [treeOf(input)];
  if (documents.length === 0 && problems.errors.length === 0) {
    problems.error(
      { line: 1, column: 1 },
      'The file is empty. A task needs at least a line such as "run: echo hello".',
    );
  }
  const header = documents.length > 1 && isHeader(documents[0]) ? documents.shift() : undefined;
  const tasks = documents.flatMap((document) => parseTask(document, overrides, problems) ?? []);
  if (tasks.length === documents.length) checkPipeline(header, tasks, problems);
  return { tasks, isPipeline: header !== undefined || documents.length > 1, problems };
}

function isHeader(tree: Tree | undefined): boolean {
  if (tree?.kind !== "map") return false;
  return (
    tree.entries.has("execution") || [...tree.entries.keys()].every((key) => Object.hasOwn(headerSchema.shape, key))
  );
}

function parseTask(tree: Tree, overrides: TaskOverrides, problems: Problems): Task | undefined {
  if (tree.kind !== "map") {
    problems.error(
      tree.at,
      'A task is a map of fields, such as "run: echo hello". Check that each colon has a space after it.',
    );
    return undefined;
  }
  modernize(tree, problems);
  applyOverrides(tree, overrides);
  dropEmpty(tree, taskSchema.shape);
  dropEmpty(childOf(tree, "resources"), resourcesSchema.shape);
  const envs = readVariables(tree, "envs", problems);
  const secrets = readVariables(tree, "secrets", problems);
  substitute(tree, new Map([...envs.values, ...secrets.values]));
  const fields = check(taskSchema, tree, problems);
  if (!fields) return undefined;
  const roleNodes = Object.values(fields.roles ?? {}).reduce((sum, role) => sum + (role?.count ?? 1), 0);
  return {
    fields,
    numNodes: fields.num_nodes ?? Math.max(1, roleNodes),
    resources: expandResources(fields.resources),
    envs: Object.fromEntries(envs.values),
    secrets: Object.fromEntries(secrets.values),
    needs: [
      ...envs.missing.map((name) => ({ name, field: "envs" as const })),
      ...secrets.missing.map((name) => ({ name, field: "secrets" as const })),
    ],
    locate: (path) => positionOf(tree, path, "key"),
  };
}

function checkPipeline(headerTree: Tree | undefined, tasks: Task[], problems: Problems): void {
  const names = tasks.flatMap((task) => task.fields.name ?? []);
  const checkName = (name: string, at: Position): void => {
    if (!names.includes(name)) {
      problems.error(
        at,
        `No task in this file is named "${name}". ${didYouMean(name, names, "Check the tasks' names.")}`,
      );
    }
  };
  for (const { fields, locate } of tasks) {
    const { depends_on: parents = [] } = fields;
    for (const parent of Array.isArray(parents) ? parents : Object.keys(parents)) {
      checkName(parent, locate(["depends_on"]));
    }
  }
  if (!headerTree) return;
  dropEmpty(headerTree, headerSchema.shape);
  const header = check(headerSchema, headerTree, problems);
  for (const name of header?.primary_tasks ?? []) checkName(name, positionOf(headerTree, ["primary_tasks"]));
  if (header?.execution !== "parallel") return;
  const seen = new Set<string | undefined>([undefined]);
  for (const { fields, locate } of tasks) {
    if (seen.has(fields.name)) {
      problems.error(locate(["name"]), "Each task of a job group needs a name of its own. Give this one a new name.");
    }
    seen.add(fields.name);
  }
}
