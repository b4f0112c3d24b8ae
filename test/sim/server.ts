import type { DatabaseSyncInstance } from "@photostructure/sqlite";
import { type Clock, sleep } from "../../src/base/clock.js";
import type { Context } from "../../src/control/context.js";
import { ControlPlane } from "../../src/control/plane.js";
import { Stores } from "../../src/control/storage/stores.js";
import { openSqlite } from "../../src/state/sqlite.js";
import { Store } from "../../src/state/store.js";
import { Vault } from "../../src/state/vault.js";
import type { Machines } from "./machines.js";

export class Crash extends Error {}

export interface Surroundings extends Pick<Context, "home" | "log" | "post" | "jobLimits" | "randomId"> {
  clock: Clock;
  machines: Machines;
  /** Asked at each write to the database. */
  crashes(): "before" | "after" | undefined;
  downMs(): number;
}

/** The real control plane on a real database, which dies at writes and is started again. */
export class SimServer {
  readonly database = openSqlite(":memory:");
  plane: ControlPlane | undefined;
  crashCount = 0;
  private onCrash = new Set<() => void>();

  constructor(private readonly world: Surroundings) {}

  async start(): Promise<void> {
    const { clock, machines, home, log, post, jobLimits, randomId } = this.world;
    let isAlive = true;
    const crash = (): never => {
      [isAlive, this.plane] = [false, undefined];
      this.crashCount++;
      if (this.database.isTransaction) this.database.exec("rollback");
      for (const notify of [...this.onCrash]) notify();
      clock.after(this.world.downMs(), () => void this.start().catch(unlessCrash));
      throw new Crash();
    };
    const guarded = {
      exec: (sql: string) => this.database.exec(sql),
      prepare: (sql: string) => {
        const statement = this.database.prepare(sql);
        const guard =
          (method: "run" | "all") =>
          (...values: never[]) => {
            if (!isAlive) throw new Crash();
            const when = /^(insert|update|delete|commit)/.test(sql) ? this.world.crashes() : undefined;
            if (when === "before") crash();
            const result = statement[method](...values);
            return when === "after" ? crash() : result;
          };
        return { run: guard("run"), all: guard("all") };
      },
    };
    const basics = {
      home,
      store: await Store.open(guarded as unknown as DatabaseSyncInstance),
      vault: new Vault(`${home}/key`),
      clock: {
        now: () => clock.now(),
        after: (ms: number, callback: () => void) => clock.after(ms, () => isAlive && callback()),
      },
      log: {
        info: () => {},
        error: log.error,
        warn: (...args: [object]) => isAlive && log.warn(...args),
      } as Context["log"],
    };
    const plane = await ControlPlane.resume({
      ...basics,
      ...machines.seenBy(() => isAlive),
      ...{ jobLimits, randomId, installation: "sim", stores: new Stores(basics) },
      post: (url, body) => (isAlive ? post(url, body) : new Promise(() => {})),
      timeouts: () => ({ cancel_grace: 10_000, node_lost: 60_000, server_idle: 600_000 }),
    });
    if (isAlive) this.plane = plane;
  }

  /** As a client does: a call that a crash cut off is made again. */
  async call<T>(request: (plane: ControlPlane) => Promise<T>): Promise<T> {
    for (; ; await sleep(1000, this.world.clock)) {
      if (!this.plane) continue;
      let notify = (): void => {};
      const crashed = new Promise<never>((_, reject) => (notify = () => reject(new Crash())));
      this.onCrash.add(notify);
      try {
        return await Promise.race([crashed, request(this.plane)]);
      } catch (error) {
        unlessCrash(error);
      } finally {
        this.onCrash.delete(notify);
      }
    }
  }
}

export function unlessCrash(error: unknown): void {
  if (!(error instanceof Crash)) throw error;
}
