// `skylift checkpoint commit`, as a job's script runs it.
import { basename, dirname } from "node:path";
import { json } from "node:stream/consumers";
import { sleep } from "../../base/clock.js";
import { agentSocket, post } from "../http.js";

const usage = `Usage: skylift checkpoint commit [--async]

Saves every node's $SKYLIFT_CHECKPOINT_DIR as one checkpoint, and returns once it is in the store.
With --async, it returns once the files are copied aside, and the upload goes on behind the job.`;
const retryMs = 50;
const sayWaitingAfterMs = 10_000;

/** Gives the exit code. */
export async function commitCommand(args: string[]): Promise<number> {
  const wantsHelp = args.includes("--help") || args.includes("-h");
  if (wantsHelp || args.some((arg) => arg !== "--async")) {
    (wantsHelp ? console.log : console.error)(usage);
    return wantsHelp ? 0 : 2;
  }
  const folder = process.env.SKYLIFT_CHECKPOINT_DIR ?? "";
  const [, nodeDir] = /^(.*)\/jobs\/\d+\/checkpoint$/s.exec(folder) ?? [];
  if (nodeDir === undefined) {
    console.error(
      "skylift: There is no checkpoint folder to commit. Add `checkpoint: true` to the task, and commit from `run`.",
    );
    return 1;
  }
  process.chdir(nodeDir);
  const request = { job: Number(basename(dirname(folder))), wait: !args.includes("--async") };
  // The caller still waits, so the folder is as it was, and asking the next agent comes to the same.
  for (let waited = 0; ; waited += retryMs) {
    try {
      const { message } = (await json(await post(agentSocket, "/commit", request))) as { message?: string };
      if (message !== undefined) console.error(`skylift: The checkpoint was not committed. ${message}`);
      return message === undefined ? 0 : 1;
    } catch {
      if (waited === sayWaitingAfterMs) console.error("skylift: The commit waits for the server to reach this node.");
      await sleep(retryMs);
    }
  }
}
