import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { SkyliftError } from "../base/errors.js";
import { expandTilde } from "../base/home.js";
import { EncodingError, readTextFile } from "../base/text-file.js";
import { writtenMounts } from "./buckets.js";
import { formatInfra } from "./infra.js";
import type { TaskOverrides } from "./overrides.js";
import { parseTaskFile, type Task } from "./parse.js";
import type { Problem, Problems } from "./problems.js";
import { localSources } from "./sources.js";

export interface Validation {
  file: string;
  ok: boolean;
  errors: Problem[];
  warnings: Problem[];
  /** Variables that must be given a value at launch. */
  needs: string[];
  tasks: {
    name: string | null;
    num_nodes: number;
    resources: { infra: string | null; accelerators: Record<string, number>; use_spot: boolean }[];
  }[];
}

/** Checks the file, not the machine. */
export function validateFile(file: string, cwd: string, overrides?: TaskOverrides): Validation {
  let text: string;
  try {
    text = readTextFile(resolve(cwd, expandTilde(file)));
  } catch (error) {
    if (!(error instanceof SkyliftError)) throw error;
    const problem =
      error instanceof EncodingError
        ? { line: error.line, column: error.column, message: error.reason }
        : { line: 1, column: 1, message: error.message };
    return { file, ok: false, errors: [problem], warnings: [], needs: [], tasks: [] };
  }
  const { tasks, problems } = parseTaskFile(text, overrides);
  for (const task of tasks) warnOfMissingPaths(task, cwd, problems);
  return {
    file,
    ok: problems.errors.length === 0,
    errors: problems.errors,
    warnings: problems.warnings,
    needs: [...new Set(tasks.flatMap((task) => task.needs.map(({ name }) => name)))],
    tasks: tasks.map(({ fields, numNodes, resources }) => ({
      name: fields.name ?? null,
      num_nodes: numNodes,
      resources: resources.options.map(({ infra, accelerator, use_spot = false }) => ({
        infra: formatInfra(infra),
        accelerators: accelerator ? { [accelerator.name]: accelerator.count } : {},
        use_spot,
      })),
    })),
  };
}

function warnOfMissingPaths(task: Task, cwd: string, problems: Problems): void {
  const uploaded = writtenMounts(task).flatMap(({ field, sources }) => sources.map((path) => ({ field, path })));
  for (const { field, path } of [...localSources(task), ...uploaded]) {
    if (existsSync(resolve(cwd, expandTilde(path)))) continue;
    problems.warn(
      task.locate(field),
      `${String(field[0])}: "${path}" does not exist from the current folder. It must at launch.`,
    );
  }
}
