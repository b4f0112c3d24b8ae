import type { Command } from "commander";
import { addControls } from "./jobs/controls.js";
import { addLaunch } from "./jobs/launch.js";
import { addLogs } from "./jobs/logs.js";
import { addPool } from "./jobs/pool.js";
import { addQueue } from "./jobs/queue.js";

export function jobs(program: Command): void {
  const group = program
    .command("jobs")
    .helpCommand(false)
    .description("Run jobs and pipelines that get their own nodes and outlive them");
  for (const add of [addLaunch, addQueue, addLogs, addControls, addPool]) add(group);
}
