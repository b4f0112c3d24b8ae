import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import type { SkyliftError } from "../base/errors.js";
import type { Remote } from "../protocol/storage.js";
import { translateFailure } from "./failures.js";
import { encodePath } from "./names.js";
import type { StoreUrl } from "./url.js";

export interface RunOptions {
  onProgress?: (doneBytes: number, totalBytes: number) => void;
  signal?: AbortSignal;
}

export interface Program {
  file: string;
  env: NodeJS.ProcessEnv;
}

export type Place = StoreUrl & { remote: Remote };

export interface Command {
  /** For messages, such as "list s3://b". */
  action: string;
  args: string[];
  /** Absolute local paths, and places in buckets. */
  places: (string | Place)[];
  input?: string;
  /** The first place is only read, so it may be a public bucket. */
  readsFirst?: boolean;
}

const maxComplaints = 20;
const commonArgs = [
  ...["--config=", "--use-json-log", "--use-server-modtime", "--local-encoding=Raw"],
  // Enough to ride out a hiccup, and few enough that a wrong endpoint fails in seconds.
  ...["--retries=1", "--low-level-retries=4", "--contimeout=15s"],
];

/** rclone's arguments and environment for a command. */
export function invocation(
  { args, places }: Pick<Command, "args" | "places">,
  baseEnv: NodeJS.ProcessEnv,
): { args: string[]; env: NodeJS.ProcessEnv } {
  // The user's own rclone settings, such as a filter or a dry run, must not change what a command does.
  const env = Object.fromEntries(Object.entries(baseEnv).filter(([name]) => !/^RCLONE_(?!BWLIMIT$)/.test(name)));
  const paths = places.map((place, index) => {
    if (typeof place === "string") return place;
    Object.assign(env, place.remote.env);
    for (const [key, value] of Object.entries(place.remote.settings)) {
      if (value) env[`RCLONE_CONFIG_STORE${index}_${key.toUpperCase()}`] = value;
    }
    return `store${index}:${place.bucket && `${place.bucket}/`}${encodePath(place.key)}`;
  });
  return { args: [...commonArgs, ...args, "--", ...paths], env };
}

/** Without credentials. */
export function anonymously({ anonymous, ...remote }: Remote): Remote {
  return { ...remote, settings: { ...remote.settings, ...anonymous } };
}

/** Runs rclone and gives the lines that it prints. Leaving the loop early ends it. */
export async function* runRclone(program: Program, command: Command, options: RunOptions = {}): AsyncGenerator<string> {
  const [first, ...rest] = command.places;
  let printed = false;
  try {
    for await (const line of attempt(program, command, options)) {
      printed = true;
      yield line;
    }
  } catch (error) {
    const mayBePublic = command.readsFirst && typeof first === "object" && first.remote.anonymous;
    if (printed || !mayBePublic || (error as SkyliftError).code !== "denied") throw error;
    try {
      const places = [{ ...first, remote: anonymously(first.remote) }, ...rest];
      yield* attempt(program, { ...command, places }, options);
    } catch {
      throw error;
    }
  }
}

async function* attempt(
  program: Program,
  command: Command,
  { onProgress, signal }: RunOptions,
): AsyncGenerator<string> {
  const { action, places, input } = command;
  const advice = new Set(places.flatMap((place) => (typeof place === "string" ? [] : place.remote.advice)));
  const { args, env } = invocation(command, program.env);
  const child = spawn(program.file, ["--stats=200ms", "--stats-log-level=NOTICE", ...args], { env, signal });
  child.stdin.on("error", () => {}).end(input);
  const exit = new Promise<number | Error | null>((resolve) => child.on("error", resolve).on("close", resolve));
  const complaints: string[] = [];
  createInterface({ input: child.stderr }).on("line", (line) => {
    const { msg = line, object, stats, level } = parseLog(line);
    if (stats && stats.totalBytes > 0) onProgress?.(stats.bytes, stats.totalBytes);
    const isComplaint = !stats && (level !== "notice" || msg.startsWith("Failed"));
    if (isComplaint && complaints.length < maxComplaints) complaints.push(object ? `${object}: ${msg}` : msg);
  });
  try {
    yield* createInterface({ input: child.stdout });
    const result = await exit;
    signal?.throwIfAborted();
    if (result !== 0) {
      throw translateFailure(action, result instanceof Error ? [result.message] : complaints, [...advice].join(" "));
    }
  } finally {
    child.kill();
  }
}

export function parseLog(line: string): {
  time?: string;
  level?: string;
  msg?: string;
  object?: string;
  stats?: { bytes: number; totalBytes: number };
} {
  try {
    return JSON.parse(line) ?? {};
  } catch {
    return {};
  }
}
