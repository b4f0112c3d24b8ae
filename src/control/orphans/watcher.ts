import type { Provider } from "../../providers/provider.js";
import type { Cluster } from "../clusters/cluster.js";
import type { Fleet } from "../clusters/fleet.js";
import { Reconciler } from "../reconciler.js";

type Lister = Provider & Required<Pick<Provider, "list">>;

export const canList = (provider: Provider): provider is Lister => provider.list !== undefined;

const routineMs = 30_000;
const minGapMs = 2000;

/**
 * Compares a provider's machines with the records, in one listing for all. It destroys the machines that no
 * node stands for, and tells clusters of those that are gone or are about to be.
 */
export class Watcher {
  private readonly reconciler: Reconciler;
  /** When the next listing is due. */
  private dueAt: number | undefined = 0;
  private listedAt = Number.NEGATIVE_INFINITY;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly fleet: Fleet,
    private readonly provider: Lister,
  ) {
    this.reconciler = new Reconciler(
      fleet.context,
      () => this.step(),
      () => {},
    );
    fleet.listeners.add(({ record, links }) => {
      if (record.provider !== provider.name) return;
      // A create that failed may have made its machine all the same.
      const isUrgent = record.endedAt !== null || links.some((link) => link.trouble && !link.isGone);
      this.listBy(this.listedAt + (isUrgent ? minGapMs : routineMs));
    });
    this.reconciler.poke();
  }

  get isSettled(): boolean {
    return this.dueAt === undefined && !this.reconciler.isBusyWith("list");
  }

  private listBy(time: number): void {
    if (this.dueAt !== undefined && this.dueAt <= time) return;
    this.dueAt = time;
    this.reconciler.poke();
  }

  private async step(): Promise<void> {
    const { clock } = this.fleet.context;
    this.cancelTimer?.();
    if (this.reconciler.isBusyWith("list")) return;
    if (this.dueAt === undefined) return this.fleet.changed.notify();
    if (this.dueAt > clock.now()) {
      this.cancelTimer = clock.after(this.dueAt - clock.now(), () => this.reconciler.poke());
      return;
    }
    [this.dueAt, this.listedAt] = [undefined, clock.now()];
    this.reconciler.background("list", () =>
      this.compare().catch((error) => {
        // A listing that failed is not an empty one.
        this.listBy(this.listedAt + minGapMs);
        throw error;
      }),
    );
  }

  private async compare(): Promise<void> {
    const clusters = (): Cluster[] => this.fleet.list().filter(({ record }) => record.provider === this.provider.name);
    // Only what was there before the listing can be missing from it.
    const expected = clusters().flatMap((cluster) => cluster.links.filter(({ node }) => node.machine));
    const listed = new Map((await this.provider.list()).map((found) => [found.id, found]));
    for (const link of expected)
      if (!listed.has(link.node.id)) link.writeOff("its provider says that it is gone", { isGone: true });
    for (const cluster of clusters()) {
      for (const { id, rank } of cluster.nodes) {
        const deadline = listed.get(id)?.preemptAt;
        listed.delete(id);
        if (deadline !== undefined) await cluster.queue.preempt([rank], deadline);
      }
      this.listBy(this.listedAt + routineMs);
    }
    await Promise.all([...listed.values()].map(({ machine }) => this.provider.destroy(machine)));
  }
}
