import { check } from "./check.js";
import { applyOverrides, type TaskOverrides } from "./overrides.js";
import { checkPipeline, maxTasks } from "./pipeline.js";
import { type Path, type Position, Problems } from "./problems.js";
import { type Alternatives, expandResources } from "./resources.js";
import { type Role, readRoles } from "./roles.js";
import { resourcesSchema } from "./schema/resources.js";
import { type Header, headerSchema, taskSchema, type WrittenTask } from "./schema/task.js";
import { dropEmpty, modernize } from "./spellings.js";
import { readSweepParams } from "./sweep-params.js";
import { childOf, positionOf, type Tree, treeOf } from "./tree.js";
import { readVariables, substitute } from "./variables.js";
import { readYaml } from "./yaml.js";

export interface Task {
  /** The fields that were set, under their names in the file. */
  fields: WrittenTask;
  numNodes: number;
  /** Set if it can do with fewer. */
  minNodes?: number;
  roles?: Role[];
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
  header?: Header;
  problems: Problems;
}

/** Reads YAML text, or the same structure as an object or a list of them. Bad input is reported in `problems`, never thrown. */
export function parseTaskFile(input: string | object, overrides: TaskOverrides = {}): TaskFile {
  const problems = new Problems();
  const documents =
    typeof input === "string" ? readYaml(input, problems) : [input].flat().map((document) => treeOf(document));
  if (documents.length === 0 && problems.errors.length === 0) {
    problems.error(
      { line: 1, column: 1 },
      'The file is empty. A task needs at least a line such as "run: echo hello".',
    );
  }
  const header = documents.length > 1 && isHeader(documents[0]) ? documents.shift() : undefined;
  const isPipeline = header !== undefined || documents.length > 1;
  const [surplus] = documents.splice(maxTasks);
  if (surplus) problems.error(surplus.at, `A pipeline holds at most ${maxTasks} tasks. Split it.`);
  // A name given from outside is the whole pipeline's.
  const own = isPipeline ? { ...overrides, name: undefined } : overrides;
  const tasks = documents.flatMap((document) => parseTask(document, own, problems) ?? []);
  return {
    tasks,
    isPipeline,
    header: tasks.length === documents.length ? checkPipeline(header, tasks, problems) : undefined,
    problems,
  };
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
  readSweepParams(tree, problems);
  const fields = check(taskSchema, tree, problems);
  if (!fields) return undefined;
  const roles = readRoles(fields.roles);
  const { num_nodes: nodes = roles?.reduce((sum, { count }) => sum + count, 0) ?? 1 } = fields;
  const { min, max } = typeof nodes === "number" ? { min: nodes, max: nodes } : nodes;
  return {
    fields,
    numNodes: max,
    minNodes: min < max ? min : undefined,
    roles,
    resources: expandResources(fields.resources),
    envs: Object.fromEntries(envs.values),
    secrets: Object.fromEntries(secrets.values),
    needs: [
      ...envs.missing
        .filter((name) => !Object.hasOwn(fields.sweep?.params ?? {}, name))
        .map((name) => ({ name, field: "envs" as const })),
      ...secrets.missing.map((name) => ({ name, field: "secrets" as const })),
    ],
    locate: (path) => positionOf(tree, path, "key"),
  };
}
