// The agent. Usage: node agent.cjs NODE_DIR [--profile], reading from the server on descriptor 3 and writing on 4.
import { Socket } from "node:net";
import { join } from "node:path";
import { removeTree } from "../base/files.js";
import type { AgentCalls, ServerCalls } from "../protocol/agent.js";
import { Channel, type Handlers } from "../protocol/channel.js";
import { NodeDir } from "./node-dir.js";
import { endMarked, findMarked, Marks, signal } from "./processes.js";
import { loginEnvironment } from "./profile.js";
import { Queue } from "./queue.js";
import { visibleGpus } from "./rank-env.js";
import { takeOver } from "./takeover.js";
import { Transfers } from "./transfers.js";

const done = (): null => null;

function handlers(node: NodeDir, queue: Queue, transfers: Transfers, leave: () => void): Handlers<AgentCalls> {
  return {
    hello({ cluster, capacity, jobs }) {
      node.prepare(cluster);
      queue.capacity = capacity;
      const wanted = new Set(jobs);
      for (const job of queue.numbers) if (!wanted.has(job)) queue.forget(job).catch(console.error);
      return { home: node.home };
    },
    ping: () => Date.now(),
    submit: ({ assignment, started }) => queue.submit(assignment, started),
    release({ job, port }) {
      queue.find(job).release(port);
      return null;
    },
    read: ({ job, rank, offset }) => queue.find(job).read(rank, offset),
    close: ({ job, kill }) => queue.close(job, kill),
    forget: ({ job }) => queue.forget(job).then(done),
    prepareShell: () => node.writeShell(visibleGpus(queue.capacity)),
    hasSessions: () => findMarked((mark) => mark === node.marks.shell).length > 0,
    async shutdown({ erase, graceMs }) {
      await Promise.all([queue.closeAll(), transfers.closeAll()]);
      // An interactive bash ignores SIGTERM, and has nothing to save.
      await endMarked((mark) => mark === node.marks.shell, 0);
      await endMarked(node.marks.includes, graceMs);
      if (erase) await removeTree(node.root);
      setImmediate(leave);
      return null;
    },
    openTarget: ({ destination }) => transfers.openTarget(destination),
    openOutputs: ({ job }) => transfers.openOutputs(join(queue.find(job).dir, "out")),
    finishOutputs({ job, transfer }) {
      queue.find(job).markFetched();
      return transfers.skipped(transfer);
    },
    keepOutputs: ({ job }) => queue.find(job).keepOutputs(),
    offer: ({ transfer, entries }) => transfers.target(transfer).offer(entries),
    write: ({ transfer, pieces }) => transfers.target(transfer).write(pieces).then(done),
    finish: ({ transfer }) => transfers.target(transfer).finish().then(done),
    list: ({ transfer }) => transfers.source(transfer).list(),
    fetch: ({ transfer, wants }) => transfers.source(transfer).read(wants),
    closeTransfer: ({ transfer }) => transfers.close(transfer).then(done),
  };
}

async function main(nodeDir: string, readsProfile: boolean): Promise<void> {
  // Jobs are seen through after the connection, and the terminal that it may have had, are gone.
  process.on("SIGHUP", () => {});
  const shell = process.ppid;
  if (!(await takeOver(nodeDir))) return;
  const profile = readsProfile ? await loginEnvironment(new Marks(nodeDir).of(0, "setup")) : undefined;
  const node = new NodeDir(nodeDir, profile ?? process.env);
  const transfers = new Transfers(node);
  let channel: Channel<ServerCalls, AgentCalls> | undefined;
  const queue = new Queue(node, (report) => channel?.notify("report", report));
  // Standard output would not do: Node.js never closes it, and a write to it can block.
  const input = new Socket({ fd: 3, readable: true, writable: false });
  const output = new Socket({ fd: 4, readable: false, writable: true });
  const leave = (): void => void output.write("", () => process.exit(0));
  channel = new Channel(input, output, handlers(node, queue, transfers, leave), nodeDir);
  await channel.closed;
  // The login lasts as long as the shell that started this agent.
  if (process.ppid === shell) signal(shell, "SIGKILL");
  await transfers.closeAll();
  // The process now ends by itself once no job holds a timer or a child.
}

void main(process.argv[2] ?? "", process.argv[3] === "--profile");
