import { once } from "node:events";
import { readFileSync } from "node:fs";
import { sleep } from "../base/clock.js";
import { SkyliftError, unlessMissing } from "../base/errors.js";
import type { ServerInfo } from "../protocol/api.js";
import { isCutOff, isNotListening, readJson, type Transport } from "./transport.js";

const exitWaitMs = 2000;

/** The installation's server. Other calls start it when they need it. */
export class Server {
  /** @internal */
  constructor(private readonly transport: Transport) {}

  /** Does not start one. */
  status(): Promise<ServerInfo> {
    return this.askIfRunning("GET", "/v1/server");
  }

  start(): Promise<ServerInfo> {
    return this.transport.json("GET", "/v1/server");
  }

  /** Runs the server as a child of this process, and resolves when it has stopped. Abort `signal` to stop it. */
  async run({ signal, onReady }: { signal?: AbortSignal; onReady?: (info: ServerInfo) => void } = {}): Promise<void> {
    const { startServer } = await import("./server-process.js");
    const child = await startServer(this.transport.home, { foreground: true });
    if (!child) throw new SkyliftError("conflict", "A server is running already. Stop it with `skylift server stop`.");
    const exit = once(child, "exit");
    signal?.addEventListener("abort", () => child.kill());
    onReady?.(await this.status());
    const [code] = await exit;
    if (code !== 0) throw this.transport.noAnswer();
  }

  /** Jobs run on, and the next server picks them up. Gives whether one was running. */
  async stop(): Promise<boolean> {
    const { pid } = await this.askIfRunning("POST", "/v1/server/stop");
    for (let waited = 0; pid !== null && waited < exitWaitMs && exists(pid); waited += 5) await sleep(5);
    return pid !== null;
  }

  private async askIfRunning(method: "GET" | "POST", path: string): Promise<ServerInfo> {
    try {
      return await readJson(await this.transport.send({ method, path }));
    } catch (error) {
      if (!isNotListening(error) && !isCutOff(error)) throw error;
      return { running: false, pid: null, url: null, version: null };
    }
  }
}

function exists(pid: number): boolean {
  try {
    // In a container, what has exited may wait long to be reaped.
    return (
      process.kill(pid, 0) && !/\) Z /.test(unlessMissing(() => readFileSync(`/proc/${pid}/stat`, "latin1")) ?? "")
    );
  } catch {
    return false;
  }
}
