import { resolve } from "node:path";
import { expandTilde } from "../base/home.js";
import { readTextFile } from "../base/text-file.js";
import type { PluginScripts } from "../protocol/agent.js";
import type { TaskRequest } from "../protocol/api.js";
import { parseEnvFile } from "../task/env-file.js";
import type { TaskOverrides } from "../task/overrides.js";
import type { RoleName } from "../task/roles.js";

/** The path of a task file, or the same fields as an object. */
export type TaskInput = string | TaskFields;

/** One that is built in, by name, or scripts of your own. */
type Framework = string | PluginScripts;

/** A task's fields, under their names in the file. The server checks them all. */
export interface TaskFields {
  name?: string;
  num_nodes?: number | { min: number; max: number };
  resources?: Record<string, unknown>;
  workdir?: string | { url: string; ref?: string };
  file_mounts?: Record<string, unknown>;
  envs?: Record<string, string | number | boolean | null>;
  secrets?: Record<string, string | null>;
  setup?: string;
  run?: string;
  checkpoint?: boolean | { store?: string; keep?: number; from?: string | number; auto?: string | number };
  depends_on?: string | string[] | Record<string, (string | { from: string; to?: string; size_gb?: number })[] | null>;
  framework?: Framework | Framework[];
  roles?: Partial<
    Record<
      RoleName,
      { count?: number; resources?: Record<string, unknown>; run?: string; grace?: string | number } | null
    >
  >;
  limits?: { runtime?: string | number; cost?: number };
  [field: string]: unknown;
}

/** A pipeline or job group: what its file's first document would hold, and then its tasks. */
export interface PipelineInput {
  name?: string;
  execution?: "serial" | "parallel";
  primary_tasks?: string[];
  termination_delay?: string | number | Record<string, string | number>;
  limits?: TaskFields["limits"];
  tasks: TaskFields[];
}

/** Where relative paths start, and the settings of `--config`. */
export type Caller = Pick<TaskRequest, "cwd" | "config">;

export interface SubmitOptions extends TaskOptions {
  /** Gets Skylift's remarks on the request: warnings about the task, and where it goes. */
  onMessage?: (text: string, level: "note" | "warning") => void;
}

export function relayRemarks<Reply extends { notes: string[]; warnings: string[] }>(
  reply: Reply,
  { onMessage }: SubmitOptions,
): Reply {
  for (const text of reply.warnings) onMessage?.(text, "warning");
  for (const text of reply.notes) onMessage?.(text, "note");
  return reply;
}

function documentsOf(input: TaskFields | PipelineInput): TaskRequest["task"] {
  if (!Array.isArray(input.tasks)) return input as TaskFields;
  const { tasks, ...header } = input as PipelineInput;
  return [{ execution: "serial", ...header }, ...tasks];
}

export interface TaskOptions {
  overrides?: TaskOverrides;
  /** Dotenv files. `overrides` win over them. */
  envFile?: string;
  secretFile?: string;
}

export function overridesOf({ overrides = {}, envFile, secretFile }: TaskOptions, cwd: string): TaskOverrides {
  const read = (file: string | undefined): Record<string, string> =>
    file === undefined ? {} : parseEnvFile(readTextFile(resolve(cwd, expandTilde(file))), file, process.env);
  return {
    ...overrides,
    envs: { ...read(envFile), ...overrides.envs },
    secrets: { ...read(secretFile), ...overrides.secrets },
  };
}

/** This process's variables that say how to reach stores, with the files that they name made absolute. */
export function storeEnv(cwd: string): Record<string, string> {
  const entries = Object.entries(process.env).flatMap(([name, value]) => {
    if (!value || !/^(AWS_|AZURE_|GOOGLE_|CLOUDSDK_|STORAGE_EMULATOR_HOST$|PATH$)/.test(name)) return [];
    return [[name, /_(FILE|CREDENTIALS|CONFIG)$/.test(name) ? resolve(cwd, expandTilde(value)) : value]];
  });
  return Object.fromEntries(entries);
}

export function taskRequest(task: TaskInput | PipelineInput, options: TaskOptions, caller: Caller): TaskRequest {
  const { GIT_TOKEN: token, GIT_SSH_KEY_PATH: keyPath } = process.env;
  return {
    ...caller,
    ...(typeof task === "string"
      ? { task: readTextFile(resolve(caller.cwd, expandTilde(task))), file: task }
      : { task: documentsOf(task) }),
    // It need only be unique, and loading node:crypto would slow every command.
    request_id: [Date.now(), process.pid, Math.random() * 2 ** 53].map((part) => part.toString(36)).join("-"),
    overrides: overridesOf(options, caller.cwd),
    store_env: storeEnv(caller.cwd),
    git_auth: {
      token: token || undefined,
      ssh_key_path: keyPath ? resolve(caller.cwd, expandTilde(keyPath)) : undefined,
    },
  };
}
