import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { shellQuote } from "../base/shell.js";
import { frameworksOf } from "../frameworks/index.js";
import type { Assignment } from "../protocol/agent.js";

/** Writes setup.sh and run.sh. Where plug-ins have scripts, run.sh runs those around the task's own. */
export function writeScripts(dir: string, { setup, run }: Pick<Assignment, "setup" | "run">): void {
  const write = (name: string, script: string): string => {
    writeFileSync(join(dir, `${name}.sh`), script);
    return `. ${shellQuote(join(dir, `${name}.sh`))}`;
  };
  if (setup) write("setup", setup.script);
  if (!run) return;
  const plugins = frameworksOf(run.framework);
  const starts = plugins.flatMap(({ start }, at) =>
    start === undefined
      ? []
      : `SKYLIFT_PLUGIN_PORT=$((SKYLIFT_RENDEZVOUS_PORT + ${at}))\n${write(`start-${at}`, start)} || exit`,
  );
  const stops = plugins.flatMap(({ stop }, at) => (stop === undefined ? [] : write(`stop-${at}`, stop)));
  const around = (own: string): string[] => [
    ...starts,
    // The task's own traps get their time before the plug-ins stop.
    "trap : TERM",
    `(${own}) && SKYLIFT_EXIT_CODE=0 || SKYLIFT_EXIT_CODE=$?`,
    ...stops.reverse(),
    "exit $SKYLIFT_EXIT_CODE\n",
  ];
  write("run", starts.length + stops.length > 0 ? around(write("task", run.script)).join("\n") : run.script);
}
