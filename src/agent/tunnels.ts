import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import { sleep } from "../base/clock.js";
import { SkyliftError } from "../base/errors.js";
import { freeBuffersPromptly } from "../base/memory.js";
import type { Tunnel, TunnelEnd } from "../protocol/channel.js";
import type { Job } from "./job.js";
import { withWideReads } from "./wide-reads.js";

/** Joins function workers' sockets to the server, without looking at what passes. Those two bound the traffic. */
export class Tunnels {
  private readonly sockets = new Map<number, Socket>();

  constructor(private readonly server: { isOpen(): boolean; tunnel(id: number, end: TunnelEnd): Tunnel }) {}

  async open(job: Job, rank: number, id: number): Promise<void> {
    freeBuffersPromptly();
    const socket = await this.dial(job, rank);
    const tunnel = this.server.tunnel(id, { onBytes: (bytes) => socket.write(bytes), onClose: () => socket.destroy() });
    this.sockets.set(id, socket);
    socket.on("data", (bytes) => tunnel.write([bytes]));
    socket.on("close", () => {
      this.sockets.delete(id);
      tunnel.close();
    });
  }

  async flush(id: number): Promise<void> {
    const socket = this.sockets.get(id);
    if (socket) await new Promise((resolve) => socket.write("", resolve));
    // Between two of these, the event loop reads whatever is waiting.
    await setImmediate();
    await setImmediate();
  }

  private async dial(job: Job, rank: number): Promise<Socket> {
    for (let tries = 0; job.holdsResources && this.server.isOpen(); tries++) {
      // From the node's folder, since the whole path may be too long for a socket.
      const path = `jobs/${job.journal.assignment.job}/worker-${rank}.sock`;
      const socket = withWideReads((onread) => connect({ path, onread })).on("error", () => {});
      try {
        await once(socket, "connect");
        return socket;
      } catch {
        await sleep(Math.min(200, 3 + tries / 10));
      }
    }
    throw new SkyliftError("not_found", "The job has ended.");
  }
}
