import { spawn } from "node:child_process";
import { homedir } from "node:os";
import { createInterface } from "node:readline";
import type { SkyliftError } from "../base/errors.js";
import { translateFailure } from "./failures.js";
import { encodePath } from "./names.js";
import { remoteFor } from "./remotes.js";
import type { StoreUrl } from "./url.js";

export interface RunOptions {
  onProgress?: (doneBytes: number, totalBytes: number) => void;
  signal?: AbortSignal;
}

export interface Command {
  /** For messages, such as "list s3://b". */
  action: string;
  args: string[];
  /** Absolute local paths, and places in buckets. */
  places: (string | StoreUrl)[];
  /** The first place is only read, so it may be a public bucket. */
  readsFirst?: boolean;
}

const maxComplaints = 20;
const commonArgs = [
  ...[
    "--config=",
    "--use-json-log",
    "--stats=200ms",
    "--stats-log-level=NOTICE",
    "--use-server-modtime",
    "--local-encoding=Raw",
  ],
  // Enough to ride out a hiccup, and few enough that a wrong endpoint fails in seconds.
  ...["--retries=1", "--low-level-retries=4", "--contimeout=15s"],
];

/** Runs rclone and gives the lines that it prints. Leaving the loop early ends it. */
export async function* runRclone(program: string, command: Command, options: RunOptions = {}): AsyncGenerator<string> {
  const [first] = command.places;
  let printed = false;
  try {
    for await (const line of attempt(program, command, options, false)) {
      printed = true;
      yield line;
    }
  } catch (error) {
    const mayBePublic =
      command.readsFirst && typeof first === "object" && remoteFor(first, process.env, homedir()).anonymous;
    if (printed || !mayBePublic || (error as SkyliftError).code !== "denied") throw error;
    try {
      yield* attempt(program, command, options, true);
    } catch {
      throw error;
    }
  }
}

async function* attempt(
  program: string,
  { action, args, places }: Command,
  { onProgress, signal }: RunOptions,
  anonymously: boolean,
): AsyncGenerator<string> {
  // The user's own rclone settings, such as a filter or a dry run, must not change what a command does.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^RCLONE_(?!BWLIMIT$)/.test(name)));
  const advice = new Set<string>();
  const paths = places.map((place, index) => {
    if (typeof place === "string") return place;
    const remote = remoteFor(place, process.env, homedir());
    advice.add(remote.advice);
    for (const [key, value] of Object.entries({
      ...remote.settings,
      ...(anonymously && index === 0 && remote.anonymous),
    })) {
      if (value) env[`RCLONE_CONFIG_STORE${index}_${key.toUpperCase()}`] = value;
    }
    return `store${index}:${place.bucket}/${encodePath(place.key)}`;
  });
  const child = spawn(program, [...args, ...commonArgs, "--", ...paths], {
    env,
    signal,
    stdio: ["ignore", "pipe", "pipe"],
  });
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

function parseLog(line: string): {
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
