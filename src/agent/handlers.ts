import { join } from "node:path";
import { removeTree } from "../base/files.js";
import type { AgentCalls } from "../protocol/agent.js";
import type { Handlers } from "../protocol/channel.js";
import { thisPlatform } from "../storage/install.js";
import { setHosts } from "./hosts.js";
import { mirrorSource } from "./mirror/source.js";
import { endMarked, findMarked, signal } from "./processes.js";
import type { Queue } from "./queue.js";
import { visibleGpus } from "./rank-env.js";
import { keptResults } from "./results.js";
import type { Services } from "./services.js";
import { whyNoFuse } from "./storage/tools.js";
import type { Transfers } from "./transfers.js";
import type { Tunnels } from "./tunnels.js";

const done = (_?: unknown): null => null;

/** What the agent does for each of the server's calls. */
export function handlers(
  { node, mounts, tools, server }: Services,
  queue: Queue,
  transfers: Transfers,
  tunnels: Tunnels,
  leave: () => void,
): Handlers<AgentCalls> {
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
    release: ({ job, ports }) => done(queue.find(job).release(ports)),
    dismiss: async ({ job }) => done(await queue.find(job).auxiliary?.dismiss()),
    mirror({ job, method, params }) {
      const found = queue.find(job);
      return mirrorSource(found.dir, () => found.holdsResources && server.isOpen())[method](params as never);
    },
    openTunnel: ({ job, rank, tunnel }) => tunnels.open(queue.find(job), rank, tunnel).then(done),
    flushTunnel: ({ tunnel }) => tunnels.flush(tunnel).then(done),
    signalWorker({ job, pid, signal: name }) {
      // The number may be another process's by now.
      if (findMarked((mark) => mark === node.marks.of(job, "run")).includes(pid)) signal(-pid, name);
      return null;
    },
    read: ({ job, rank, offset }) => queue.find(job).read(rank, offset),
    close: ({ job, kill, ...ending }) => queue.close(job, kill, ending),
    forget: ({ job }) => queue.forget(job).then(done),
    prepareShell: () => node.writeShell(visibleGpus(queue.capacity)),
    setHosts: ({ lines }) => setHosts(node, lines),
    hasSessions: () => findMarked((mark) => mark === node.marks.shell).length > 0,
    async shutdown({ erase, graceMs, mounts: orders }) {
      await Promise.all([queue.closeAll(), transfers.closeAll()]);
      // An interactive bash ignores SIGTERM, and has nothing to save.
      await endMarked((mark) => mark === node.marks.shell, 0);
      await endMarked((mark) => node.marks.includes(mark) && mark !== node.marks.mount, graceMs);
      // This throws unless every store is unmounted. Deleting through a mount would empty its bucket.
      const unstored = [...(await mounts.close(orders)), ...keptResults(node.home)];
      if (mounts.uses.length > 0) await endMarked(node.marks.includes, 0);
      if (erase === "always" || (erase === "if_stored" && unstored.length === 0)) await removeTree(node.root);
      setImmediate(leave);
      return unstored;
    },
    storageTools: async () => ({ noFuse: whyNoFuse(), hasRclone: await tools.hasRclone(), platform: thisPlatform }),
    setMounts: (params) => queue.setMounts(params.mounts),
    fill: ({ id, mount }) => transfers.fill(id, mount),
    cancelFill: ({ id }) => done(transfers.cancelFill(id)),
    checkpoint: ({ job, method, params }) => queue.checkpointsOf(job).call(method, params as never),
    openRclone: () => transfers.openRclone(),
    installRclone: () => done(transfers.installRclone()),
    openTarget: ({ destination }) => transfers.openTarget(destination),
    openOutputs: ({ job }) => transfers.openOutputs(join(queue.find(job).dir, "out")),
    finishOutputs({ job, transfer }) {
      queue.find(job).markFetched();
      return transfers.skipped(transfer);
    },
    keepOutputs: ({ job }) => queue.find(job).keep("out"),
    offer: ({ transfer, entries }) => transfers.target(transfer).offer(entries),
    write: ({ transfer, pieces }) => transfers.target(transfer).write(pieces).then(done),
    finish: ({ transfer }) => transfers.target(transfer).finish().then(done),
    list: ({ transfer }) => transfers.source(transfer).list(),
    fetch: ({ transfer, wants }) => transfers.source(transfer).read(wants),
    closeTransfer: ({ transfer }) => transfers.close(transfer).then(done),
  };
}
