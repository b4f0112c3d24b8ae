// Stores as a client reaches them: in its own process, with its own credentials.
import { homedir } from "node:os";
import { Buckets } from "./buckets.js";
import { CheckpointLog } from "./checkpoints/log.js";
import { builtInRemote, builtInRoot } from "./folder.js";
import { findRclone } from "./install.js";
import { openObjects } from "./objects.js";
import { remoteFor } from "./remotes.js";
import { builtInPath } from "./url.js";

export { downloadCheckpoint, listCheckpoints } from "./checkpoints/browse.js";

export function callersBuckets(home: string, onInstall: () => void): Buckets {
  let file: Promise<string> | undefined;
  return new Buckets(
    async () => {
      file ??= findRclone(home, onInstall);
      return { file: await file, env: process.env };
    },
    (url) => (url.store === "skylift" ? builtInRemote(builtInRoot(home)) : remoteFor(url, process.env, homedir())),
  );
}

export function callersCheckpoints(home: string, buckets: Buckets, url: string): CheckpointLog {
  return new CheckpointLog(openObjects(url, builtInPath(url) ? { folder: builtInRoot(home) } : { buckets }));
}
