import type { ServerCalls } from "../protocol/agent.js";
import type { Caller } from "../protocol/channel.js";
import type { NodeDir } from "./node-dir.js";
import type { MountTable } from "./storage/mount-table.js";
import type { Tools } from "./storage/tools.js";

/** What the jobs of a node share. */
export interface Services {
  node: NodeDir;
  tools: Tools;
  mounts: MountTable;
  /** Once closed, it stays so for this agent. */
  server: { call: Caller<ServerCalls>; isOpen(): boolean };
}
