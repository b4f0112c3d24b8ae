import type { Kysely } from "kysely";
import type { ManagedRecord, PoolRecord, SweepRecord } from "./managed-records.js";
import type { JobRecord } from "./records.js";
import { fromRow, type Tables, toRow } from "./rows.js";
import { unsynced } from "./sqlite.js";

const summaryColumns = [
  "id",
  "owner",
  "workspace",
  "name",
  "priority",
  "tasks",
  "poolId",
  "sweepId",
  "trial",
  "submittedAt",
  "cancelledAt",
  "endedAt",
] as const;

/** Enough for a listing. */
export type ManagedSummary = Pick<ManagedRecord, (typeof summaryColumns)[number]>;

// SQLite takes 32,766 values in one statement.
const rowsPerInsert = 500;

/** The queries for managed jobs, pools and sweeps. An update changes its record only once the change is on disk. */
export class ManagedStore {
  constructor(private readonly db: Kysely<Tables>) {}

  async lastId(table: "managedJobs" | "pools" | "sweeps"): Promise<number> {
    return (await this.db.selectFrom(table).select("id").orderBy("id", "desc").limit(1).executeTakeFirst())?.id ?? 0;
  }

  /** All or none. */
  async insertJobs(jobs: ManagedRecord[]): Promise<void> {
    const insert = async (db: Kysely<Tables>): Promise<void> => {
      for (let at = 0; at < jobs.length; at += rowsPerInsert) {
        await db
          .insertInto("managedJobs")
          .values(jobs.slice(at, at + rowsPerInsert).map(toRow))
          // A sweep would make the same trials again.
          .$if(jobs.length <= rowsPerInsert && jobs[0]?.sweepId !== null, (query) => query.modifyEnd(unsynced))
          .execute();
      }
    };
    await (jobs.length > rowsPerInsert ? this.db.transaction().execute(insert) : insert(this.db));
  }

  /** With `attempt`, that job is stored too, or else neither change is. */
  async updateJob(job: ManagedRecord, change: Partial<ManagedRecord>, attempt?: JobRecord): Promise<void> {
    const update = async (db: Kysely<Tables>): Promise<void> => {
      await db
        .updateTable("managedJobs")
        .set(toRow(change))
        .where("id", "=", job.id)
        // How a trial ended follows from its attempt's job, which is on disk.
        .$if(job.sweepId !== null && change.tasks !== undefined && !attempt, (query) => query.modifyEnd(unsynced))
        .execute();
      if (attempt) await db.insertInto("jobs").values(toRow(attempt)).execute();
    };
    await (attempt ? this.db.transaction().execute(update) : update(this.db));
    Object.assign(job, change);
  }

  async findJob(match: { id: number; workspace: string } | { requestId: string }): Promise<ManagedRecord | undefined> {
    const row = await this.db
      .selectFrom("managedJobs")
      .selectAll()
      .where((is) => is.and(match))
      .executeTakeFirst();
    return row && fromRow<ManagedRecord>(row);
  }

  /** Those that the server has something to do for, oldest first. */
  async openJobs(): Promise<ManagedRecord[]> {
    const query = this.db.selectFrom("managedJobs").selectAll();
    const rows = await query
      .where((is) => is.or([is("endedAt", "is", null), is("owesReport", "=", 1)]))
      .orderBy("id")
      .execute();
    return rows.map(fromRow<ManagedRecord>);
  }

  /** Newest first. */
  async endedJobs(
    match: { workspace: string; name?: string; sweepId?: number },
    limit?: number,
  ): Promise<ManagedSummary[]> {
    const rows = await this.db
      .selectFrom("managedJobs")
      .select(summaryColumns)
      .where((is) => is.and(match))
      .where("endedAt", "is not", null)
      .orderBy("id", "desc")
      .$if(limit !== undefined, (query) => query.limit(limit ?? 0))
      .execute();
    return rows.map(fromRow<ManagedSummary>);
  }

  /** Clears what only a retry needs from the jobs that ended before then. */
  async updateExpired(endedBefore: number): Promise<void> {
    await this.db
      .updateTable("managedJobs")
      .set({ retryable: 0, frozen: null, sealedSecrets: null, sealedWebhook: null, owesReport: 0 })
      .where("retryable", "=", 1)
      .where("endedAt", "<", endedBefore)
      .execute();
  }

  async isFrozenInUse(frozen: string): Promise<boolean> {
    for (const table of ["managedJobs", "pools"] as const) {
      if (await this.db.selectFrom(table).select("id").where("frozen", "=", frozen).limit(1).executeTakeFirst())
        return true;
    }
    return false;
  }

  /** A sweep is stored with its pool, or neither is. */
  async insertPool(pool: PoolRecord, sweep?: SweepRecord): Promise<void> {
    await this.db.transaction().execute(async (transaction) => {
      await transaction.insertInto("pools").values(toRow(pool)).execute();
      if (sweep) await transaction.insertInto("sweeps").values(toRow(sweep)).execute();
    });
  }

  async updatePool(pool: PoolRecord, change: Partial<PoolRecord>): Promise<void> {
    await this.db.updateTable("pools").set(toRow(change)).where("id", "=", pool.id).execute();
    Object.assign(pool, change);
  }

  async livePools(): Promise<PoolRecord[]> {
    return (await this.db.selectFrom("pools").selectAll().where("endedAt", "is", null).orderBy("id").execute()).map(
      fromRow<PoolRecord>,
    );
  }

  async poolNames(): Promise<Map<number, string>> {
    const rows = await this.db.selectFrom("pools").select(["id", "name"]).where("sweepId", "is", null).execute();
    return new Map(rows.map(({ id, name }) => [id, name]));
  }

  async updateSweep(sweep: SweepRecord, change: Partial<SweepRecord>): Promise<void> {
    await this.db.updateTable("sweeps").set(toRow(change)).where("id", "=", sweep.id).execute();
    Object.assign(sweep, change);
  }

  /** Newest first. */
  async sweeps(
    match: { workspace: string; name?: string; id?: number } | { requestId: string } | "open",
  ): Promise<SweepRecord[]> {
    const rows = await this.db
      .selectFrom("sweeps")
      .selectAll()
      .where((is) => (match === "open" ? is.or([is("endedAt", "is", null), is("owesReport", "=", 1)]) : is.and(match)))
      .orderBy("id", "desc")
      .execute();
    return rows.map(fromRow<SweepRecord>);
  }
}
