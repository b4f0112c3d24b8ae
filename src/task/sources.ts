import { isUrl } from "../base/url.js";
import type { Task } from "./parse.js";
import type { Path } from "./problems.js";

export const nodeWorkdir = "~/sky_workdir";

/** The repository that `workdir` names, as a map or as a bare URL. */
export function gitWorkdir({ fields: { workdir } }: Task): { url: string; ref?: string } | undefined {
  if (typeof workdir !== "string") return workdir;
  return isUrl(workdir) || /^[\w.-]+@[\w.-]+:/.test(workdir) ? { url: workdir } : undefined;
}

/** The files and folders of the caller's machine that a task copies to its nodes, workdir first. */
export function localSources(task: Task): { field: Path; path: string; destination: string }[] {
  const { workdir, file_mounts: mounts = {} } = task.fields;
  const sources = Object.entries(mounts).flatMap(([destination, path]) =>
    typeof path === "string" && !isUrl(path) ? [{ field: ["file_mounts", destination], path, destination }] : [],
  );
  if (typeof workdir !== "string" || gitWorkdir(task)) return sources;
  return [{ field: ["workdir"], path: workdir, destination: nodeWorkdir }, ...sources];
}
