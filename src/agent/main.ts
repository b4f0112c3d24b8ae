// The agent. Usage: node agent.cjs NODE_DIR [--profile], reading from the server on descriptor 3 and writing on 4.
// As `node agent.cjs --commit`, it is a job's `skylift checkpoint commit` instead.
import { Socket } from "node:net";
import type { AgentCalls, ServerCalls } from "../protocol/agent.js";
import { Channel } from "../protocol/channel.js";
import { FolderClient } from "../storage/folder-client.js";
import { commitCommand } from "./checkpoints/command.js";
import { handlers } from "./handlers.js";
import { NodeDir } from "./node-dir.js";
import { Marks, signal } from "./processes.js";
import { loginEnvironment } from "./profile.js";
import { Queue } from "./queue.js";
import type { Services } from "./services.js";
import { listen } from "./socket.js";
import { MountTable } from "./storage/mount-table.js";
import { Tools } from "./storage/tools.js";
import { takeOver } from "./takeover.js";
import { Transfers } from "./transfers.js";
import { Tunnels } from "./tunnels.js";
import { withWideReads } from "./wide-reads.js";

async function main(nodeDir: string, readsProfile: boolean): Promise<void> {
  // Jobs are seen through after the connection, and the terminal that it may have had, are gone.
  process.on("SIGHUP", () => {});
  const shell = process.ppid;
  if (!(await takeOver(nodeDir))) return;
  const profile = readsProfile ? await loginEnvironment(new Marks(nodeDir).of(0, "setup")) : undefined;
  const node = new NodeDir(nodeDir, profile ?? process.env);
  // Sockets are named from here, since their whole paths may be too long.
  process.chdir(nodeDir);
  let channel: Channel<ServerCalls, AgentCalls> | undefined;
  const server: Services["server"] = {
    // The channel is there by the time that any of the work begun below can ask.
    call: (method, params) => (channel as Channel<ServerCalls, AgentCalls>).call(method, params),
    isOpen: () => channel?.isOpen ?? false,
  };
  const tools = new Tools(node);
  const services = { node, tools, server, mounts: new MountTable(node, tools) };
  const transfers = new Transfers(services);
  const queue = new Queue(services, (report) => channel?.notify("report", report));
  listen(new FolderClient(server.call), (job, wait) => queue.checkpointsOf(job).call("commit", { wait }));
  // Standard output would not do: Node.js never closes it, and a write to it can block.
  const input = withWideReads((onread) => new Socket({ fd: 3, readable: true, writable: false, ...{ onread } }));
  const output = new Socket({ fd: 4, readable: false, writable: true });
  const leave = (): void => void output.write("", () => process.exit(0));
  const tunnels = new Tunnels({
    ...server,
    tunnel: (id, end) => (channel as Channel<ServerCalls, AgentCalls>).tunnel(id, end),
  });
  channel = new Channel(input, output, handlers(services, queue, transfers, tunnels, leave), nodeDir);
  await channel.closed;
  // The login lasts as long as the shell that started this agent.
  if (process.ppid === shell) signal(shell, "SIGKILL");
  await transfers.closeAll();
  // The process now ends by itself once no job holds a timer or a child.
}

const [first = "", ...rest] = process.argv.slice(2);
if (first === "--commit") void commitCommand(rest).then((code) => (process.exitCode = code));
else void main(first, rest[0] === "--profile");
