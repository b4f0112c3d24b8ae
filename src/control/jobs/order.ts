import { existsSync, realpathSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { SkyliftError } from "../../base/errors.js";
import { expandTilde } from "../../base/home.js";
import { completeStack } from "../../frameworks/index.js";
import { checkTaskSupport, type SpecialField } from "../../plan/support.js";
import type { TaskRequest } from "../../protocol/api.js";
import type { LooseSpec } from "../../state/records.js";
import { splitCredentials } from "../../sync/git.js";
import type { WrittenMount } from "../../task/buckets.js";
import { type Config, loadConfig } from "../../task/config.js";
import { parseTaskFile, type Task } from "../../task/parse.js";
import { formatProblem, type Problems } from "../../task/problems.js";
import type { Header } from "../../task/schema/task.js";
import { gitWorkdir, localSources, nodeWorkdir } from "../../task/sources.js";
import { checkCheckpoint, checkMounts } from "../storage/order.js";
import type { JobSecrets } from "./staging.js";

/** A request for a job that has passed every check that needs no cluster. */
export interface Order {
  request: TaskRequest;
  task: Task;
  config: Config;
  problems: Problems;
  spec: LooseSpec;
  secrets: JobSecrets;
  mounts: WrittenMount[];
}

/** What each command does with a task: which of the special fields it takes, and which of the ordinary ones it skips. */
const commands = {
  launch: { takes: [], skips: [] },
  exec: { takes: [], skips: ["setup", "file_mounts"] },
  "jobs launch": { takes: ["depends_on"], skips: [] },
  "jobs launch --pool": { takes: [], skips: ["setup", "file_mounts"] },
  "jobs pool apply": { takes: ["pool"], skips: ["run"] },
  "sweep launch": { takes: ["sweep"], skips: [] },
} satisfies Record<string, { takes: SpecialField[]; skips: ("setup" | "file_mounts" | "run")[] }>;

type Command = keyof typeof commands;

/** Only `jobs launch` takes several tasks. */
export function readOrders(
  home: string,
  request: TaskRequest,
  command: Command,
): { orders: [Order, ...Order[]]; header?: Header } {
  const { cwd, file } = request;
  const config = loadConfig(home, cwd, request.config);
  const { tasks, header, problems } = parseTaskFile(request.task, request.overrides);
  problems.throwIfAny(file);
  if (tasks.length > 1 && command !== "jobs launch") {
    throw new SkyliftError(
      "invalid",
      `${file ?? "This"} is a pipeline of ${tasks.length} tasks, and ${command} runs exactly one. Run it with \`skylift jobs launch\`.`,
    );
  }
  const [first, ...rest] = tasks.map((task) => orderFor(task, { request, config, problems }, command));
  problems.throwIfAny(file);
  if (!first) throw new SkyliftError("invalid", "There is no task. Add one below the header.");
  return { orders: [first, ...rest], header };
}

function orderFor(
  task: Task,
  { request, config, problems }: Pick<Order, "request" | "config" | "problems">,
  command: Command,
): Order {
  const { cwd } = request;
  const { takes, skips }: { takes: SpecialField[]; skips: string[] } = commands[command];
  const { fields, locate } = task;
  checkTaskSupport(task, takes, problems);
  for (const { name, field } of task.needs) {
    const flag = field === "envs" ? "--env" : "--secret";
    problems.error(
      locate([field, name]),
      `${field}.${name} has no value. Pass ${flag} ${name}=VALUE, or ${flag} ${name} to take it from your shell.`,
    );
  }

  const sources = localSources(task).filter(
    ({ destination }) => !skips.includes("file_mounts") || destination === nodeWorkdir,
  );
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
  const mounts = skips.includes("file_mounts") ? [] : checkMounts(task, cwd, problems);
  checkCheckpoint(task, problems);
  for (const field of commands[command].skips.filter((name) => fields[name] !== undefined)) {
    const other =
      command === "exec"
        ? "launch applies it"
        : field === "run"
          ? "each job brings its own"
          : "the pool's file has the workers'";
    problems.warn(locate([field]), `${command} skips ${field}; ${other}.`);
  }

  const repository = gitWorkdir(task);
  const { url = "", login } = repository ? splitCredentials(repository.url) : {};
  const script = (text: string | undefined): string | undefined => (text?.trim() ? text : undefined);
  const hasRoleScripts = task.roles?.some(({ run }) => run !== undefined);
  for (const { name, run } of hasRoleScripts && !skips.includes("run") ? (task.roles ?? []) : []) {
    if (name === "tensorboard" || (run ?? script(fields.run)) !== undefined) continue;
    problems.error(locate(["roles", name]), `roles.${name} has nothing to run. Give it a \`run\`, or the task one.`);
  }
  const spec = {
    setup: skips.includes("setup") ? undefined : script(fields.setup),
    run: skips.includes("run") ? undefined : (script(fields.run) ?? (hasRoleScripts ? "" : undefined)),
    ...completeStack(fields.framework, task.envs),
    numNodes: task.numNodes,
    roles: task.roles,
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
