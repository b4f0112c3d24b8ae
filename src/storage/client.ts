// Stores as a client reaches them: in its own process, with its own credentials.
import { homedir } from "node:os";
import { SkyliftError } from "../base/errors.js";
import { Buckets } from "./buckets.js";
import { CheckpointLog } from "./checkpoints/log.js";
import { builtInRemote, builtInRoot } from "./folder.js";
import { findRclone } from "./install.js";
import { openObjects } from "./objects.js";
import { remoteFor } from "./remotes.js";
import { builtInPath } from "./url.js";

export { downloadCheckpoint, listCheckpoints } from "./checkpoints/browse.js";

/** Inside a job, `home` is by default in the node's folder, and what was stored there would go with the node. */
function serversRoot(home: string): string {
  const nodeDir = process.env.SKYLIFT_NODE_DIR;
  if (!nodeDir || !home.startsWith(`${nodeDir}/`)) return builtInRoot(home);
  throw new SkyliftError(
    "invalid",
    "A job cannot name skylift:// in a command. Mount it with file_mounts, or write to $SKYLIFT_OUT.",
  );
}

export function callersBuckets(home: string, onInstall: () => void): Buckets {
  let file: Promise<string> | undefined;
  return new Buckets(
    async () => {
      file ??= findRclone(home, onInstall);
      return { file: await file, env: process.env };
    },
    (url) => (url.store === "skylift" ? builtInRemote(serversRoot(home)) : remoteFor(url, process.env, homedir())),
  );
}

export function callersCheckpoints(home: string, buckets: Buckets, url: string): CheckpointLog {
  return new CheckpointLog(openObjects(url, builtInPath(url) ? { folder: serversRoot(home) } : { buckets }));
}
