import { posix } from "node:path";
import { didYouMean } from "../base/suggest.js";
import { check } from "./check.js";
import type { Task } from "./parse.js";
import type { Position, Problems } from "./problems.js";
import { type Header, headerSchema } from "./schema/task.js";
import { dropEmpty } from "./spellings.js";
import { positionOf, type Tree } from "./tree.js";

export const maxTasks = 500;

/** The tasks that `depends_on` names, each with the paths that come from it. */
export function dependenciesOf({
  fields: { depends_on: written = [] },
}: Task): [name: string, paths: { from: string; to: string }[]][] {
  if (typeof written === "string" || Array.isArray(written))
    return [...new Set([written].flat())].map((name) => [name, []]);
  const trimmed = (path: string): string => path.replace(/(?<=.)\/+$/, "");
  return Object.entries(written).map(([name, paths]) => [
    name,
    (paths ?? []).map((path) => {
      const { from, to = from } = typeof path === "string" ? { from: path } : path;
      return { from: trimmed(from), to: trimmed(to) };
    }),
  ]);
}

/** A task's part of the names of variables such as TASK_PREP_OUTPUT_PATH. */
export const variablePart = (name: string): string => name.toUpperCase().replace(/\W/g, "_");

/** Some path along `parents` that leads back to where it began, with that place at both ends. */
function findCycle(parents: readonly (readonly number[])[]): number[] | undefined {
  const cleared = new Set<number>();
  const visit = (index: number, trail: number[]): number[] | undefined => {
    if (trail.includes(index)) return [...trail.slice(trail.indexOf(index)), index];
    for (const parent of cleared.has(index) ? [] : (parents[index] ?? [])) {
      const cycle = visit(parent, [...trail, index]);
      if (cycle) return cycle;
    }
    cleared.add(index);
    return undefined;
  };
  return parents.reduce<number[] | undefined>((cycle, _, index) => cycle ?? visit(index, []), undefined);
}

/** Gives the header. */
export function checkPipeline(headerTree: Tree | undefined, tasks: Task[], problems: Problems): Header | undefined {
  const names = tasks.map((task) => task.fields.name);
  const checkName = (name: string, at: Position): void => {
    if (names.includes(name)) return;
    const known = names.flatMap((other) => other ?? []);
    problems.error(
      at,
      `No task in this file is named "${name}". ${didYouMean(name, known, "Check the tasks' names.")}`,
    );
  };
  const parents = tasks.map((task) =>
    dependenciesOf(task).map(([name]) => {
      checkName(name, task.locate(["depends_on"]));
      return names.indexOf(name);
    }),
  );
  const cycle = findCycle(parents);
  const first = cycle && tasks[cycle[0] ?? 0];
  if (first) {
    const path = cycle.map((index) => names[index]).join(" needs ");
    problems.error(
      first.locate(["depends_on"]),
      `The tasks depend on each other in a cycle: ${path}. Remove one of these.`,
    );
  }

  dropEmpty(headerTree, headerSchema.shape);
  const header = headerTree && check(headerSchema, headerTree, problems);
  for (const name of header?.primary_tasks ?? []) checkName(name, positionOf(headerTree as Tree, ["primary_tasks"]));
  const [opener] = tasks;
  if (
    !headerTree &&
    tasks.length > 1 &&
    opener &&
    opener.fields.run === undefined &&
    opener.fields.setup === undefined
  ) {
    problems.warn(
      opener.locate([]),
      "This document is a task with nothing to run, and the other tasks do not get its fields. Repeat them in each task.",
    );
  }
  for (const task of tasks) checkInputs(task, problems);
  checkNames(tasks, header?.execution === "parallel", parents.flat().length > 0, problems);
  return header;
}

function checkInputs(task: Task, problems: Problems): void {
  const at = task.locate(["depends_on"]);
  const taken = new Set<string>();
  for (const { from, to } of dependenciesOf(task).flatMap(([, paths]) => paths)) {
    const place = posix.normalize(to);
    if (taken.has(place))
      problems.error(
        at,
        `Two inputs would both arrive at ${to}. Give one another place, as {from: ${from}, to: PATH}.`,
      );
    taken.add(place);
    if (/[*$]/.test(from + to))
      problems.warn(at, `Patterns and variables are not expanded in the paths of depends_on. Name a file or a folder.`);
  }
}

/** SkyPilot lets the tasks of a plain pipeline share a name, so there it is only a warning. */
function checkNames(tasks: Task[], isGroup: boolean, isGraph: boolean, problems: Problems): void {
  const seen = new Set<string>();
  for (const { fields, locate } of tasks) {
    const part = fields.name && variablePart(fields.name);
    const at = locate(["name"]);
    if (part === undefined) {
      if (isGroup) problems.error(at, "Each task of a job group needs a name of its own. Give this one a name.");
    } else if (seen.has(part)) {
      const message = `Each task of ${isGroup ? "a job group" : "a pipeline"} needs a name of its own, and this one shares the variables TASK_${part}_* with another. Give it a new name.`;
      if (isGroup || isGraph) problems.error(at, message);
      else problems.warn(at, message);
    } else seen.add(part);
  }
}
