import { join } from "node:path";
import { explain, SkyliftError } from "../../base/errors.js";
import { removeTree } from "../../base/files.js";
import { formatList } from "../../base/format.js";
import { JobFiles } from "../../state/job-files.js";
import type { JobRecord } from "../../state/records.js";
import { UploadFilter } from "../../sync/filter.js";
import { checkOut } from "../../sync/git.js";
import { toRaw } from "../../sync/raw-path.js";
import { DiskSource } from "../../sync/source.js";
import type { TransferProgress } from "../../sync/transfer.js";
import { nodeWorkdir } from "../../task/sources.js";
import { push } from "../nodes/files.js";
import type { Link } from "../nodes/link.js";

export interface JobSecrets {
  variables: Record<string, string>;
  git: Parameters<typeof checkOut>[1];
}

const maxParallelNodes = 8;

/** Puts a job's workdir and mounts on every node. Gives what the user should be told. */
export async function stage(
  home: string,
  job: JobRecord,
  secrets: JobSecrets,
  links: readonly Link[],
  progress: TransferProgress,
  abort: AbortSignal,
): Promise<string[]> {
  const { git, uploads } = job.spec;
  const checkout = join(new JobFiles(home, job).dir, "checkout");
  const notices = new Set<string>();

  const copy = async (link: Link, path: string, destination: string): Promise<void> => {
    // What a repository tracks is meant to be there, whatever its ignore files say.
    const filter =
      path === checkout
        ? undefined
        : new UploadFilter(toRaw(path), toRaw(home), { inheritsRules: destination === nodeWorkdir });
    const source = new DiskSource(toRaw(path), filter);
    try {
      await push(await link.connect(), source, destination, progress, abort);
    } catch (error) {
      const { code, message } = explain(error, home);
      throw new SkyliftError(code, `copying ${path === checkout ? git?.url : path} to ${link.name} failed. ${message}`);
    } finally {
      source.close();
    }
    const { paths = [], count = 0 } = filter?.heldBack ?? {};
    if (count > 0) {
      notices.add(
        `Held back from ${path} as likely secrets: ${formatList(paths, paths.length, count)}. To send one, name it in file_mounts, or as !NAME in .skyignore.`,
      );
    }
  };

  try {
    if (git) {
      await removeTree(checkout);
      await checkOut(git, secrets.git, checkout, abort);
    }
    const all = [...(git ? [{ path: checkout, destination: nodeWorkdir }] : []), ...uploads];
    const waiting = [...links];
    const worker = async (): Promise<void> => {
      for (let link = waiting.shift(); link; link = waiting.shift()) {
        for (const { path, destination } of all) await copy(link, path, destination);
      }
    };
    // Every worker ends before a failure is passed on, so that a second try never overlaps the first.
    const results = await Promise.allSettled(Array.from({ length: Math.min(maxParallelNodes, links.length) }, worker));
    for (const result of results) if (result.status === "rejected") throw result.reason;
  } finally {
    if (git) await removeTree(checkout);
  }
  return [...notices];
}
