import type { SyncSource, SyncTarget } from "../../protocol/sync.js";
import { toRaw, toUtf8Names } from "../../sync/raw-path.js";
import { DiskSource } from "../../sync/source.js";
import { noProgress, type TransferProgress, transfer } from "../../sync/transfer.js";
import type { Agent } from "./link.js";

/** Syncs `source` to a destination on the node. */
export async function push(
  agent: Agent,
  source: SyncSource,
  destination: string,
  progress: TransferProgress,
  abort: AbortSignal,
): Promise<void> {
  await send(agent, source, await agent.call("openTarget", { destination }), progress, abort);
}

export async function pushRclone(agent: Agent, file: string): Promise<void> {
  const source = new DiskSource(toRaw(file));
  await send(agent, source, await agent.call("openRclone", null), noProgress()).finally(() => source.close());
  await agent.call("installRclone", null);
}

async function send(
  agent: Agent,
  source: SyncSource,
  id: number,
  progress: TransferProgress,
  abort?: AbortSignal,
): Promise<void> {
  const target: SyncTarget = {
    offer: (entries) => agent.call("offer", { transfer: id, entries }),
    write: async (pieces) => void (await agent.call("write", { transfer: id, pieces })),
    finish: async () => void (await agent.call("finish", { transfer: id })),
  };
  await transfer(source, target, progress, abort).finally(() => agent.notify("closeTransfer", { transfer: id }));
}

/** Syncs what a job left in $SKYLIFT_OUT on the node to `target`. Gives some of what it could not read. */
export async function pullOutputs(
  agent: Agent,
  job: number,
  target: SyncTarget,
  progress: TransferProgress,
): Promise<string[]> {
  const id = await agent.call("openOutputs", { job });
  const source: SyncSource = {
    list: () => agent.call("list", { transfer: id }),
    read: (wants) => agent.call("fetch", { transfer: id, wants }),
  };
  // Neither macOS nor the archive that clients get can hold a name that is not UTF-8.
  const renaming: SyncTarget = {
    offer: (entries) => target.offer(entries.map(([path, ...rest]) => [toUtf8Names(path), ...rest])),
    write: (pieces) => target.write(pieces.map(([path, ...rest]) => [toUtf8Names(path), ...rest])),
    finish: () => target.finish(),
  };
  try {
    await transfer(source, renaming, progress);
    return await agent.call("finishOutputs", { job, transfer: id });
  } finally {
    agent.notify("closeTransfer", { transfer: id });
  }
}
