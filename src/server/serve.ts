import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { chmodSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { hostname, userInfo } from "node:os";
import { join } from "node:path";
import { getRequestListener } from "@hono/node-server";
import { pino } from "pino";
import { builtFile, version } from "../base/build.js";
import { systemClock } from "../base/clock.js";
import { socketPath } from "../base/home.js";
import { freeBuffersPromptly, trimMemoryWhenQuiet } from "../base/memory.js";
import { SshConfig } from "../control/clusters/ssh-config.js";
import type { Context } from "../control/context.js";
import { agentStarter } from "../control/nodes/bootstrap.js";
import { Runtimes } from "../control/nodes/runtime.js";
import { ControlPlane } from "../control/plane.js";
import { Stores } from "../control/storage/stores.js";
import { createProviders } from "../providers/index.js";
import { Store } from "../state/store.js";
import { Vault } from "../state/vault.js";
import { builtInRoot, removeOldDrafts } from "../storage/folder.js";
import { defaults, loadConfig } from "../task/config.js";
import { createApp } from "./app.js";
import { openLog } from "./log.js";
import { post } from "./post.js";
import { acceptSession } from "./upgrade.js";

const configLifeMs = 500;

function userName(): string {
  try {
    return userInfo().username;
  } catch {
    // A container may run under an id that has no name.
    return process.env.USER ?? "user";
  }
}

async function createContext(home: string): Promise<Context> {
  let cached = { at: -Infinity, config: defaults };
  const settings = (): typeof defaults => {
    if (performance.now() - cached.at < configLifeMs) return cached.config;
    try {
      cached = { at: performance.now(), config: loadConfig(home) };
    } catch {
      // The next command reports the broken config. Running jobs should not depend on it.
      cached.at = performance.now();
    }
    return cached.config;
  };
  const basics = {
    home,
    store: await Store.open(join(home, "state.db")),
    vault: new Vault(join(home, "secrets.key")),
    clock: systemClock,
    log: pino({ base: undefined }, openLog(join(home, "server.log"))),
  };
  return {
    ...basics,
    timeouts: () => settings().timeouts,
    jobLimits: () => settings().jobs,
    post,
    installation: createHash("sha256").update(`${hostname()}\0${home}`).digest("hex").slice(0, 12),
    stores: new Stores(basics),
    providers: createProviders(home),
    randomId: () => randomBytes(4).toString("hex"),
    // Read now, so that an upgrade on disk never pairs this server with another version's agent.
    startAgent: agentStarter(readFileSync(builtFile("agent.cjs")), new Runtimes(join(home, "runtimes")), home),
  };
}

/**
 * Starts serving. The caller holds the installation's lock. Unless `stay`, it exits when it has long been idle.
 * `world` is for running it against simulated machines.
 */
export async function serve(home: string, { stay, world }: { stay: boolean; world?: Partial<Context> }): Promise<void> {
  const context = { ...(await createContext(home)), ...world };
  const { log, clock } = context;
  const socket = socketPath(home, { create: true });
  const stop = (): void => {
    log.info("stopping");
    rmSync(socket, { force: true });
    // Nothing else needs putting away: state is on disk, and agents notice that their stream has ended.
    void context.store.close().finally(() => process.exit(0));
  };
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, stop);
  process.on("unhandledRejection", (error) => log.error({ err: error }, "unhandled rejection"));
  process.on("uncaughtException", (error) => {
    log.error({ err: error }, "crashed");
    process.exit(1);
  });

  const plane = await ControlPlane.resume(context);
  void removeOldDrafts(builtInRoot(home));
  const info = { running: true, pid: process.pid, url: `http+unix://${encodeURIComponent(socket)}`, version };
  const services = { ...plane, sshConfig: new SshConfig(plane.fleet), info, stop };
  const user = { owner: userName(), workspace: "default" };
  const app = createApp(services, user);
  const server = createServer(getRequestListener(app.fetch, { hostname: "localhost" }));

  let openRequests = 0;
  let cancelIdleExit: (() => void) | undefined;
  const idleMs = context.timeouts().server_idle;
  const onActivity = (): void => {
    trimMemoryWhenQuiet();
    cancelIdleExit?.();
    if (!stay && openRequests === 0 && plane.isSettled) {
      cancelIdleExit = clock.after(idleMs, stop);
    }
  };
  plane.changed.listen(onActivity);
  /** Gives what to call when the request has ended. */
  const begin = (): (() => void) => {
    openRequests++;
    cancelIdleExit?.();
    return () => {
      openRequests--;
      onActivity();
    };
  };
  server.on("request", (_, response) => response.on("close", begin()));
  server.on("upgrade", (request, connection, head) => {
    freeBuffersPromptly();
    if (acceptSession(request, connection, head, stop)) void plane.sessions.serve(user, connection).finally(begin());
  });

  rmSync(socket, { force: true });
  await once(server.listen(socket), "listening");
  chmodSync(socket, 0o600);
  log.info({ version, pid: process.pid }, "listening");
  onActivity();
}
