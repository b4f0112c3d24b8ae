import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import * as z from "zod";
import { SkyliftError } from "../base/errors.js";
import { expandTilde } from "../base/home.js";
import { readTextFile } from "../base/text-file.js";
import { check } from "./check.js";
import { cloudName } from "./infra.js";
import { formatProblem, Problems } from "./problems.js";
import { duration } from "./schema/fields.js";
import { type FunctionPoolSpec, functionPoolSchema } from "./schema/function-pool.js";
import { dropEmpty } from "./spellings.js";
import { positionOf, type Tree } from "./tree.js";
import { readYaml } from "./yaml.js";

// SkyPilot's other sections are accepted, so that one file can serve both tools.
const foreignSections = [
  ...[
    "serve",
    "kubernetes",
    "slurm",
    "docker",
    "aws",
    "gcp",
    "azure",
    "oci",
    "nebius",
    "vast",
    "runpod",
    "nvidia_gpus",
  ],
  ...[
    "workspaces",
    "active_workspace",
    "api_server",
    "admin_policy",
    "rbac",
    "logs",
    "daemons",
    "db",
    "data",
    "dashboard",
  ],
];
/** Users rely on these to decide what runs where, so ignoring one is worth a warning. */
const weightySections = ["admin_policy", "api_server"];

const configSchema = z
  .strictObject({
    ...Object.fromEntries(foreignSections.map((key) => [key, z.unknown()])),
    allowed_clouds: z.array(z.string().transform(cloudName)),
    jobs: z.looseObject({
      max_launching: z.int().min(1).optional(),
      max_alive: z.int().min(1).optional(),
      webhook: z
        .string()
        .regex(/^https?:\/\/\S+$/i, "must be a URL that starts with http:// or https://.")
        .optional(),
    }),
    pools: z.record(z.string(), functionPoolSchema),
    provision: z.looseObject({ ssh_timeout: z.number().positive().optional() }),
    ssh: z.looseObject({ allowed_node_pools: z.array(z.string()).optional(), config_file: z.string().optional() }),
    timeouts: z
      .strictObject({ cancel_grace: duration("s"), node_lost: duration("s"), server_idle: duration("s") })
      .partial(),
  })
  .partial();

type Settings = z.output<typeof configSchema>;

export interface Config extends Pick<Settings, "allowed_clouds" | "provision" | "ssh"> {
  /** In milliseconds. */
  timeouts: Required<NonNullable<Settings["timeouts"]>>;
  jobs: { max_launching: number; max_alive: number; webhook?: string };
  pools?: Record<string, FunctionPoolSpec>;
  warnings: string[];
}

export const defaults: Pick<Config, "timeouts" | "jobs"> = {
  timeouts: { cancel_grace: 10_000, node_lost: 300_000, server_idle: 600_000 },
  jobs: { max_launching: 32, max_alive: 10_000 },
};

/** The first of Skylift's own file and SkyPilot's that exists. */
export function findSettingsFile(home: string, name: string): string | undefined {
  return [join(home, name), join(homedir(), ".sky", name)].find((path) => existsSync(path));
}

/** Weakest first: the user's file, the project's in `cwd`, then each `--config` (a file, or `key.path=value`). */
export function loadConfig(home: string, cwd?: string, flags: readonly string[] = []): Config {
  const project = cwd && [".skylift.yaml", ".sky.yaml"].map((name) => join(cwd, name)).find((path) => existsSync(path));
  const files = [findSettingsFile(home, "config.yaml"), project].flatMap((path) => path || []);
  const config: Config = { ...defaults, warnings: [] };
  for (const [file, text] of [...files.map(fileLayer), ...flags.map((flag) => flagLayer(flag, cwd ?? "."))]) {
    const { allowed_clouds, provision, ssh, timeouts, jobs, pools } = readLayer(file, text, config.warnings);
    config.allowed_clouds = allowed_clouds ?? config.allowed_clouds;
    config.provision = { ...config.provision, ...provision };
    config.ssh = { ...config.ssh, ...ssh };
    config.pools = { ...config.pools, ...pools };
    config.jobs = { ...config.jobs, ...jobs };
    config.timeouts = { ...config.timeouts, ...timeouts };
  }
  return config;
}

function fileLayer(path: string): [string, string] {
  return [path, readTextFile(path)];
}

function flagLayer(flag: string, cwd: string): [string, string] {
  const [, keys, value] = /^([\w.-]+)=(.*)$/s.exec(flag) ?? [];
  if (keys === undefined) return fileLayer(resolve(cwd, expandTilde(flag)));
  return [`--config ${keys}`, keys.split(".").reduceRight((inner, key) => `{${key}: ${inner}}`, value ?? "")];
}

function readLayer(file: string, text: string, warnings: string[]): Settings {
  const problems = new Problems();
  const tree = readOneDocument(file, text, problems);
  if (tree?.kind === "map") {
    dropEmpty(tree, configSchema.shape);
    // SkyPilot's own files may have sections newer than this list.
    const skyPilots = /\/\.sky(\.yaml|\/config\.yaml)$/.test(file);
    for (const key of tree.entries.keys()) {
      if (weightySections.includes(key)) {
        warnings.push(
          formatProblem(file, { ...positionOf(tree, [key], "key"), message: `"${key}" has no effect in Skylift.` }),
        );
      }
      if (skyPilots && !Object.hasOwn(configSchema.shape, key)) tree.entries.delete(key);
    }
  }
  const settings = tree && check(configSchema, tree, problems);
  problems.throwIfAny(file);
  return settings ?? {};
}

export function readOneDocument(file: string, text: string, problems: Problems): Tree | undefined {
  const [tree, surplus] = readYaml(text, problems);
  if (surplus) {
    throw new SkyliftError(
      "invalid",
      formatProblem(file, { ...surplus.at, message: 'Only one document is read here. Remove the "---".' }),
    );
  }
  return tree;
}
