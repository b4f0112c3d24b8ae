import { Signal } from "../base/signal.js";
import { Fleet } from "./clusters/fleet.js";
import type { Context } from "./context.js";
import { Sessions } from "./functions/sessions.js";
import { Launcher } from "./launcher.js";
import { Manager } from "./managed/manager.js";
import { canList, Watcher } from "./orphans/watcher.js";
import { Pools } from "./pools/pools.js";
import { Sweeps } from "./sweeps/sweeps.js";

/** All the reconcilers, each built on those before it. */
export class ControlPlane {
  readonly fleet: Fleet;
  readonly launcher: Launcher;
  readonly manager: Manager;
  readonly pools: Pools;
  readonly sweeps: Sweeps;
  readonly sessions: Sessions;
  /** Fires when `isSettled` may have changed. */
  readonly changed = new Signal();
  private watchers: Watcher[] = [];

  private constructor(context: Context) {
    this.fleet = new Fleet(context);
    this.launcher = new Launcher(this.fleet);
    this.manager = new Manager(this.fleet);
    this.pools = new Pools(this.manager);
    this.sweeps = new Sweeps(this.manager, this.pools);
    this.sessions = new Sessions(this.manager, this.launcher, this.pools);
    for (const { changed } of [this.fleet, this.manager, this.manager.reporter, this.pools, this.sweeps])
      changed.listen(() => this.changed.notify());
  }

  /** Takes up where the last server left off. */
  static async resume(context: Context): Promise<ControlPlane> {
    const plane = new ControlPlane(context);
    await plane.fleet.resume();
    await plane.pools.resume(() => plane.manager.resume());
    await plane.sweeps.resume();
    await plane.sessions.resume();
    plane.watchers = context.providers.flatMap((provider) =>
      canList(provider) ? new Watcher(plane.fleet, provider) : [],
    );
    void context.stores.sweep();
    return plane;
  }

  /** Whether there is nothing to do until the next command. */
  get isSettled(): boolean {
    return [this.manager, this.manager.reporter, this.pools, this.sweeps, ...this.watchers, this.fleet].every(
      (part) => part.isSettled,
    );
  }
}
