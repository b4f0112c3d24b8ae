import { existsSync, realpathSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { SkyliftError } from "../../base/errors.js";
import { expandTilde } from "../../base/home.js";
import { isFramework } from "../../frameworks/index.js";
import { checkTaskSupport } from "../../plan/support.js";
import type { TaskRequest } from "../../protocol/api.js";
import type { JobSpec } from "../../state/records.js";
import { splitCredentials } from "../../sync/git.js";
import type { WrittenMount } from "../../task/buckets.js";
import { type Config, loadConfig } from "../../task/config.js";
import { parseTaskFile, type Task } from "../../task/parse.js";
import { formatProblem, type Problems } from "../../task/problems.js";
import { gitWorkdir, localSources, nodeWorkdir } from "../../task/sources.js";
import { checkCheckpoint, checkMounts } from "../storage/order.js";
import type { JobSecrets } from "./staging.js";

/** A request for a job that has passed every check that needs no cluster. */
export interface Order {
  request: TaskRequest;
  task: Task;
  config: Config;
  problems: Problems;
  spec: Omit<JobSpec, "demand" | "gpuName">;
  secrets: JobSecrets;
  mounts: WrittenMount[];
}

/** `exec` sends the workdir and runs; only `launch` sets up and mounts. */
export function readOrder(home: string, request: TaskRequest, command: "launch" | "exec"): Order {
  const { cwd, file } = request;
  const config = loadConfig(home, cwd, request.config);
  const { tasks, isPipeline, problems } = parseTaskFile(request.task, request.overrides);
  problems.throwIfAny(file);
  const [task] = tasks;
  if (!task || tasks.length > 1) {
    const what = isPipeline ? `${file ?? "This"} is a pipeline of ${tasks.length} tasks` : "There is no task";
    throw new SkyliftError("invalid", `${what}, and ${command} runs exactly one. Put each task in a file of its own.`);
  }
  const { fields, locate } = task;
  checkTaskSupport(task, problems);
  for (const { name, field } of task.needs) {
    const flag = field === "envs" ? "--env" : "--secret";
    problems.error(
      locate([field, name]),
      `${field}.${name} has no value. Pass ${flag} ${name}=VALUE, or ${flag} ${name} to take it from your shell.`,
    );
  }

  const sources = localSources(task).filter(({ destination }) => command === "launch" || destination === nodeWorkdir);
  const uploads = sources.flatMap(({ field, path: written, destination }) => {
    const path = resolve(cwd, expandTilde(written));
    const stats = existsSync(path) ? statSync(path) : undefined;
    if (stats?.isDirectory() || (stats?.isFile() && field[0] !== "workdir")) {
      return { path: stats.isFile() ? path : realpathSync(path), destination };
    }
    const fault = stats ? `is not a folder${field[0] === "workdir" ? "" : " or a file"}` : "does not exist";
    problems.error(
      locate(field),
      `${String(field[0])}: ${path} ${fault}. A relative path starts at the current folder, not at the task file.`,
    );
    return [];
  });
  const mounts = command === "launch" ? checkMounts(task, cwd, problems) : [];
  checkCheckpoint(task, problems);
  problems.throwIfAny(file);
  const skipped = (["setup", "file_mounts"] as const).filter(
    (field) => command === "exec" && fields[field] !== undefined,
  );
  for (const field of skipped) problems.warn(locate([field]), `exec skips ${field}; launch applies it.`);

  const repository = gitWorkdir(task);
  const { url = "", login } = repository ? splitCredentials(repository.url) : {};
  const script = (text: string | undefined): string | undefined => (text?.trim() ? text : undefined);
  const spec = {
    setup: command === "launch" ? script(fields.setup) : undefined,
    run: script(fields.run),
    envs: task.envs,
    framework: isFramework(fields.framework) ? fields.framework : undefined,
    numNodes: task.numNodes,
    runtimeMs: fields.limits?.runtime,
    graceMs: config.timeouts.cancel_grace,
    git: repository && { url: /^[\w.@-]+:/.test(url) ? url : resolve(cwd, expandTilde(url)), ref: repository.ref },
    uploads,
  };
  return {
    request,
    task,
    config,
    problems,
    spec,
    mounts,
    secrets: { variables: task.secrets, git: repository ? { ...request.git_auth, login } : {} },
  };
}

export function warningsOf({ request, config, problems }: Order): string[] {
  return [...config.warnings, ...problems.warnings.map((warning) => formatProblem(request.file, warning))];
}
