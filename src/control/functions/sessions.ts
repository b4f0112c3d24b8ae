import type { Duplex } from "node:stream";
import { explain, SkyliftError } from "../../base/errors.js";
import { formatDuration } from "../../base/format.js";
import { FrameReader, frame, jsonIn, packJson } from "../../protocol/frames.js";
import { type SessionEnd, sessionRequest } from "../../protocol/session.js";
import type { Owned } from "../../state/records.js";
import { formatPath } from "../../task/problems.js";
import type { Launcher } from "../launcher.js";
import type { Manager } from "../managed/manager.js";
import type { Pools } from "../pools/pools.js";
import { Client } from "./client.js";
import { Crew } from "./crew.js";
import { Leases } from "./leases.js";
import { findSite, type Site, type SiteServices, ttlOf } from "./site.js";

/** How a session is to end: as its client asks, because of an error, or with the client gone. */
type Ending = { keep?: boolean } | SkyliftError | "gone";

/** Serves clients that call functions. Each has its pool, and its jobs of workers, for as long as it is connected. */
export class Sessions {
  private readonly services: SiteServices;

  constructor(manager: Manager, launcher: Launcher, pools: Pools) {
    this.services = { manager, launcher, pools, leases: new Leases(manager.fleet.context, pools) };
  }

  /** The last server's clients are gone, and so their workers go too. */
  async resume(): Promise<void> {
    const { manager, leases } = this.services;
    leases.resume();
    for (const job of manager.jobs.values()) {
      if (job.record.plan.tasks[0]?.spec.workers) await job.cancel("its client was cut off when the server stopped");
    }
    for (const { record, queue } of manager.fleet.list()) {
      const orphans = [...queue.gangs.values()].filter(({ job }) => job.spec.workers && !record.manager);
      await queue.cancel(orphans.map(({ job }) => job.number));
    }
  }

  /** Resolves once all is put away. */
  async serve(caller: Owned, socket: Duplex): Promise<void> {
    const { fleet } = this.services.manager;
    const { home, log } = fleet.context;
    const client = new Client(socket);
    let site: Site | undefined;
    let crew: Crew | undefined;
    let opening: Promise<void> | undefined;
    const ending = await new Promise<Ending>((end) => {
      const fail = (error: unknown): void => end(explain(error, home));
      const open = async (whole: Buffer): Promise<void> => {
        site = await findSite(this.services, caller, readRequest(whole), (text) => client.notice(text));
        const made = new Crew(fleet, client, site);
        crew = made;
        made.changed.listen(() => made.failure && end(made.failure));
        made.start();
      };
      const reader = new FrameReader({
        onData: (id, _, piece) => crew?.dispatcher.passArguments(id, piece),
        onFrame(type, id, value, whole) {
          if (type === frame.open) opening ??= open(whole).catch(fail);
          else if (type === frame.close) end(jsonIn(whole));
          else if (crew) crew.calls.onFrame(type, id, value, whole);
          else throw new SkyliftError("invalid", "The pool is not open yet.");
        },
      });
      socket.on("data", (chunk: Buffer) => {
        try {
          reader.push(chunk);
        } catch (error) {
          fail(error);
        }
      });
      for (const event of ["end", "close", "error"]) socket.on(event, () => end("gone"));
    });
    socket.removeAllListeners("data").resume();
    await opening;
    let end: SessionEnd = { outputs: [] };
    try {
      if (ending instanceof SkyliftError && crew) crew.failure ??= ending;
      end = (await crew?.close()) ?? end;
    } catch (error) {
      log.error({ err: error }, "closing a session failed");
    }
    if (site)
      end.kept = await this.release(site, ending).catch(
        (error) => void log.error({ err: error }, "releasing a pool failed"),
      );
    if (ending instanceof SkyliftError) end.error = { code: ending.code, message: ending.message };
    client.send(packJson(frame.closed, end));
    client.end();
  }

  /** Gives what the user should know of a pool that stays, or that was meant to. */
  private async release({ pool, blueprint: { settings }, name }: Site, ending: Ending): Promise<string | undefined> {
    if (!pool) return undefined;
    const keeps = ending === "gone" || (!(ending instanceof SkyliftError) && (ending.keep ?? settings.keep));
    const wasKept = pool.record.closedAt === null && pool.record.policy.lease?.expiresAt !== undefined;
    const ttlMs = keeps ? ttlOf(settings) : 0;
    await this.services.leases.release(pool, ttlMs);
    if (wasKept && keeps === undefined) return `Took down the kept pool ${name}, since this program does not set keep.`;
    if (pool.record.closedAt !== null) return undefined;
    return `Pool ${name} is kept for ${formatDuration(ttlMs)}. To end it now: skylift jobs pool down ${name}`;
  }
}

function readRequest(whole: Buffer): ReturnType<typeof sessionRequest.parse> {
  const { data, error } = sessionRequest.safeParse(jsonIn(whole));
  if (data) return data;
  throw new SkyliftError(
    "invalid",
    error.issues.map(({ path, message }) => `${formatPath(path)}: ${message}`).join("\n"),
  );
}
