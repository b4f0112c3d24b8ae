// The bash that builds a pool's image and runs its workers. Every value from the client goes in quoted.
import { createHash } from "node:crypto";
import { readFileSync, realpathSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { builtFile } from "../../base/build.js";
import { tryStat } from "../../base/disk.js";
import { SkyliftError, unlessMissing } from "../../base/errors.js";
import { expandTilde } from "../../base/home.js";
import { shellQuote } from "../../base/shell.js";
import type { PluginScripts } from "../../protocol/agent.js";
import type { SessionRequest } from "../../protocol/session.js";
import type { JobSpec } from "../../state/records.js";
import type { ImageSpec, ImageStep } from "../../task/schema/function-pool.js";
import buildImage from "./scripts/build-image.sh";
import findPython from "./scripts/find-python.sh";
import runWorkers from "./scripts/run-workers.sh";
import usePython from "./scripts/use-python.sh";

const runtimeFolder = ".skylift-runtime";
const projectFiles = ["pyproject.toml", "setup.py", "setup.cfg"];

const words = (list: readonly string[]): string => list.map(shellQuote).join(" ");
const localFolder = (at: number): string => `${runtimeFolder}/project-${at}`;

function stepsOf({
  pip,
  index_url,
  extra_index_url,
  find_links,
  apt,
  commands = [],
  steps = [],
}: ImageSpec): ImageStep[] {
  return [{ apt }, { pip, index_url, extra_index_url, find_links }, ...commands.map((run) => ({ run })), ...steps];
}

function projectAt(cwd: string, written: string): { path: string; description: string[] } {
  const path = resolve(cwd, expandTilde(written));
  const description = projectFiles.flatMap((name) => unlessMissing(() => readFileSync(join(path, name), "utf8")) ?? []);
  if (tryStat(path)?.isDirectory() && description.length > 0) return { path: realpathSync(path), description };
  throw new SkyliftError(
    "invalid",
    `image: ${path} is not a folder with a pyproject.toml or a setup.py. Check the path.`,
  );
}

function imageScript(image: ImageSpec, cwd: string, python: string): { script: string; uploads: JobSpec["uploads"] } {
  const steps = stepsOf(image);
  const projects = steps.map(({ local }) => (local === undefined ? undefined : projectAt(cwd, local)));
  const lines = steps.flatMap(({ pip = [], run, local, no_deps, ...where }, at) => {
    const indexes = (["index_url", "extra_index_url", "find_links"] as const).flatMap((key) =>
      where[key] === undefined ? [] : `--${key.replaceAll("_", "-")}=${where[key]}`,
    );
    const install = `skylift_pip ${words([...indexes, ...(no_deps ? ["--no-deps"] : [])])}`;
    return [
      ...(pip.length > 0 ? [`${install} ${words(pip)}`] : []),
      ...(local === undefined ? [] : [`${install} "$HOME"/${localFolder(at)}`]),
      ...(run === undefined ? [] : [`skylift_command ${shellQuote(run)}`]),
    ];
  });
  // A project's code is installed afresh each time, so only what it depends on counts.
  const key = JSON.stringify([python, lines, image.env, projects.map((project) => project?.description)]);
  const folders = projects.flatMap((project, at) => (project ? localFolder(at) : []));
  const script = `skylift_hash=${createHash("sha256").update(key).digest("hex").slice(0, 16)}
skylift_apt=(${words(steps.flatMap(({ apt = [] }) => apt))})
skylift_projects=(${words(folders)})
skylift_enough=(${words(image.unless_installed ?? [])})
skylift_has_steps=${lines.length > 0 ? 1 : ""}
skylift_steps() {
${[...lines, ":"].join(" &&\n")}
}
${buildImage}`;
  const uploads = projects.flatMap((project, at) =>
    project ? { path: project.path, destination: `~/${localFolder(at)}` } : [],
  );
  return { script, uploads };
}

export function workerScripts(
  { runtime, cwd }: SessionRequest,
  image: ImageSpec | undefined,
): Pick<JobSpec, "setup" | "run" | "uploads"> & { plugin: PluginScripts } {
  const python = runtime.language === "python" ? runtime : undefined;
  const file = python?.archive ?? builtFile("worker.cjs");
  const head = `skylift_job=\${SKYLIFT_OUT%/*}
skylift_runtime=$SKYLIFT_NODE_DIR/home/${shellQuote(`${runtimeFolder}/${basename(file)}`)}
skylift_version=${shellQuote(python?.version ?? "")}
skylift_callers=${shellQuote(python?.executable ?? "")}
. "$SKYLIFT_NODE_DIR/lib/account.sh"
${findPython}`;
  const built = image && imageScript(image, cwd, python?.version ?? "");
  // The working folder goes last, so that no file there takes the place of what the worker itself imports.
  const start = "import sys; sys.path[:1] = sys.path[:1] * bool(sys.path[0]); from skylift._worker import main; main()";
  const command = python ? `"$skylift_python" -c ${shellQuote(start)}` : '"$node_program" "$skylift_runtime"';
  return {
    setup: built && head + built.script,
    // As a plug-in, so that the other plug-ins' scripts find the same Python.
    plugin: { start: head + (python || image ? usePython : "") },
    run: `skylift_worker=(${command})\n${runWorkers}`,
    uploads: [
      ...(built?.uploads ?? []),
      { path: file, destination: `~/${runtimeFolder}/${basename(file)}`, frozen: true },
    ],
  };
}
