import { renameSync, rmSync } from "node:fs";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { json } from "node:stream/consumers";
import { type ErrorCode, explain } from "../base/errors.js";
import type { FolderClient } from "../storage/folder-client.js";
import { agentSocket } from "./http.js";
import { serveStore } from "./storage/webdav.js";

const httpStatus: Partial<Record<ErrorCode, number>> = { not_found: 404, denied: 403, disk_full: 507, internal: 500 };

/** Serves the node's own processes: `skylift checkpoint commit`, and the mounts of the built-in store. */
export function listen(store: FolderClient, commit: (job: number, wait: boolean) => Promise<number>): void {
  const answer = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    if (request.url !== "/commit") return serveStore(store, request, response);
    const { job, wait } = (await json(request)) as { job: number; wait: boolean };
    response.end(JSON.stringify({ number: await commit(job, wait) }));
  };
  const server = createServer({ requestTimeout: 0 }, (request, response) =>
    answer(request, response).catch((error) => {
      const { code, message } = explain(error, process.cwd());
      // With the server away, the request waits. The next agent's start cuts it, and rclone then sends it again.
      if (code === "unreachable" && request.url !== "/commit") return;
      if (response.headersSent) response.destroy();
      else response.writeHead(httpStatus[code] ?? 400).end(JSON.stringify({ message }));
    }),
  );
  // rclone tries a dead socket again but not a missing one, so the new one is swapped in.
  const draft = `${agentSocket}.new`;
  rmSync(draft, { force: true });
  server.on("connection", (socket) => socket.unref());
  // Jobs that need no socket still run where none can be made.
  server
    .on("error", console.error)
    .listen(draft, () => renameSync(draft, agentSocket))
    .unref();
}
