import type { PoolPolicy } from "../../state/managed-records.js";
import type { Owned } from "../../state/records.js";
import type { Context } from "../context.js";
import type { Pool } from "../pools/pool.js";
import type { Pools } from "../pools/pools.js";

const retryMs = 5000;

/** The function pools that no client has, each until its time is up. */
export class Leases {
  private readonly free = new Map<Pool, () => void>();

  constructor(
    private readonly context: Context,
    private readonly pools: Pools,
  ) {}

  /** No client outlives a server. */
  resume(): void {
    for (const pool of this.pools.byId.values()) {
      const { lease } = pool.record.policy;
      if (lease) this.expireAt(pool, lease.expiresAt ?? this.context.clock.now() + lease.ttlMs);
    }
  }

  take(caller: Owned, fingerprint: string): Pool | undefined {
    const pool = this.freeOf(caller).find(
      ({ record }) => record.policy.lease?.fingerprint === fingerprint && !record.failure,
    );
    if (pool) this.withdraw(pool);
    return pool;
  }

  /** Keeps the pool for `ttlMs`. With none, returns once it is down. */
  async release(pool: Pool, ttlMs: number): Promise<void> {
    const { policy, closedAt, failure } = pool.record;
    const expiresAt = this.context.clock.now() + (closedAt !== null || failure ? 0 : ttlMs);
    // This also tries again if the rest cannot be stored.
    this.expireAt(pool, expiresAt);
    if (expiresAt <= this.context.clock.now()) return this.pools.down(pool);
    await pool.update({ policy: { ...policy, lease: { ...policy.lease, ttlMs, expiresAt } as PoolPolicy["lease"] } });
  }

  /** Takes down the caller's free pool that has waited longest, and gives its name. */
  async giveUpOne(caller: Owned): Promise<string | undefined> {
    const [pool] = this.freeOf(caller);
    if (!pool) return undefined;
    this.withdraw(pool);
    await this.pools.down(pool);
    return pool.record.name;
  }

  private freeOf({ owner, workspace }: Owned): Pool[] {
    return [...this.free.keys()].filter(
      ({ record }) => record.owner === owner && record.workspace === workspace && record.closedAt === null,
    );
  }

  private withdraw(pool: Pool): void {
    this.free.get(pool)?.();
    this.free.delete(pool);
  }

  private expireAt(pool: Pool, at: number): void {
    const { clock } = this.context;
    const expire = (): void => {
      this.free.delete(pool);
      // `jobs pool apply` may have made it an ordinary pool.
      if (pool.record.policy.lease) this.pools.down(pool).catch(() => this.expireAt(pool, clock.now() + retryMs));
    };
    this.free.set(pool, clock.after(at - clock.now(), expire));
  }
}
