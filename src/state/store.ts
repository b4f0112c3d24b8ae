import type { DatabaseSyncInstance } from "@photostructure/sqlite";
import { CamelCasePlugin, Kysely } from "kysely";
import { ManagedStore } from "./managed-store.js";
import { migrate } from "./migrations.js";
import type { ClusterRecord, JobRecord, NodeRecord, StoreRecord } from "./records.js";
import { fromRow, type Tables, toRow } from "./rows.js";
import { openSqlite, sqliteDialect, unsynced } from "./sqlite.js";

/** Every query. An update changes the record that it is given only once the change is on disk. */
export class Store {
  readonly managed: ManagedStore;

  static async open(file: string | DatabaseSyncInstance): Promise<Store> {
    const database = typeof file === "string" ? openSqlite(file) : file;
    database.exec(
      "pragma journal_mode = wal; pragma synchronous = full; pragma foreign_keys = on; pragma busy_timeout = 5000; pragma secure_delete = fast",
    );
    const db = new Kysely<Tables>({ dialect: sqliteDialect(database) });
    await migrate(db as never);
    return new Store(db.withPlugin(new CamelCasePlugin()));
  }

  private constructor(private readonly db: Kysely<Tables>) {
    this.managed = new ManagedStore(db);
  }

  close(): Promise<void> {
    return this.db.destroy();
  }

  /** All or nothing, so that there is never a cluster without the job that it was made for. */
  async insertCluster(cluster: ClusterRecord, nodes: NodeRecord[], job?: JobRecord): Promise<void> {
    await this.db.transaction().execute(async (transaction) => {
      await transaction.insertInto("clusters").values(toRow(cluster)).execute();
      await transaction.insertInto("nodes").values(nodes.map(toRow)).execute();
      if (job) await transaction.insertInto("jobs").values(toRow(job)).execute();
    });
  }

  /** Stores the new `cluster` with the nodes that have `moved` to it, and the nodes that take their places. */
  async moveNodes(cluster: ClusterRecord, moved: NodeRecord[], replacements: NodeRecord[]): Promise<void> {
    await this.db.transaction().execute(async (transaction) => {
      await transaction.insertInto("clusters").values(toRow(cluster)).execute();
      for (const { id, clusterId, rank } of moved)
        await transaction.updateTable("nodes").set({ clusterId, rank }).where("id", "=", id).execute();
      await transaction.insertInto("nodes").values(replacements.map(toRow)).execute();
    });
  }

  /** Makes `nodes` the cluster's, in that order, and deletes the `vacant` ones. */
  async regroupNodes(clusterId: string, nodes: NodeRecord[], vacant: NodeRecord[]): Promise<void> {
    await this.db.transaction().execute(async (transaction) => {
      for (const { id } of vacant) await transaction.deleteFrom("nodes").where("id", "=", id).execute();
      for (const [rank, { id }] of nodes.entries())
        await transaction.updateTable("nodes").set({ clusterId, rank }).where("id", "=", id).execute();
    });
    for (const [rank, node] of nodes.entries()) Object.assign(node, { clusterId, rank });
  }

  async updateCluster(cluster: ClusterRecord, change: Partial<ClusterRecord>): Promise<void> {
    await this.db.updateTable("clusters").set(toRow(change)).where("id", "=", cluster.id).execute();
    Object.assign(cluster, change);
  }

  async liveClusters(): Promise<ClusterRecord[]> {
    const rows = await this.db
      .selectFrom("clusters")
      .selectAll()
      .where("endedAt", "is", null)
      .orderBy("createdAt")
      .execute();
    return rows.map(fromRow<ClusterRecord>);
  }

  /** The newest cluster that matches, down or not. */
  async findCluster(match: { id: string } | { workspace: string; name: string }): Promise<ClusterRecord | undefined> {
    const row = await this.db
      .selectFrom("clusters")
      .selectAll()
      .where((is) => is.and(match))
      .orderBy("createdAt", "desc")
      .limit(1)
      .executeTakeFirst();
    return row && fromRow<ClusterRecord>(row);
  }

  async nodesOf(clusterId: string): Promise<NodeRecord[]> {
    const rows = await this.db
      .selectFrom("nodes")
      .selectAll()
      .where("clusterId", "=", clusterId)
      .orderBy("rank")
      .execute();
    return rows.map(fromRow<NodeRecord>);
  }

  async updateNode(node: NodeRecord, change: Partial<NodeRecord>): Promise<void> {
    await this.db.updateTable("nodes").set(toRow(change)).where("id", "=", node.id).execute();
    Object.assign(node, change);
  }

  async nextJobNumber(clusterId: string, listed: boolean): Promise<number> {
    const query = this.db.selectFrom("jobs").select("number").where("clusterId", "=", clusterId);
    const last =
      (
        await query
          .orderBy("number", listed ? "desc" : "asc")
          .limit(1)
          .executeTakeFirst()
      )?.number ?? 0;
    return listed ? Math.max(0, last) + 1 : Math.min(0, last) - 1;
  }

  async insertJob(job: JobRecord): Promise<void> {
    await this.db.insertInto("jobs").values(toRow(job)).execute();
  }

  /** A job that has ended never changes. */
  async updateJob(job: JobRecord, change: Partial<JobRecord>): Promise<void> {
    const { numUpdatedRows } = await this.db
      .updateTable("jobs")
      .set(toRow(change))
      .where((is) => is.and({ clusterId: job.clusterId, number: job.number }))
      .where("endedAt", "is", null)
      // The nodes report these again.
      .$if(change.status === "SETTING_UP" || change.status === "RUNNING", (query) => query.modifyEnd(unsynced))
      .executeTakeFirstOrThrow();
    if (numUpdatedRows > 0) Object.assign(job, change);
  }

  /** Without a number, the cluster's newest listed job. */
  async findJob(match: { clusterId: string; number?: number } | { requestId: string }): Promise<JobRecord | undefined> {
    const query = this.db
      .selectFrom("jobs")
      .selectAll()
      .where((is) => is.and(match));
    const wantsNewest = "clusterId" in match && match.number === undefined;
    const row = await query
      .$if(wantsNewest, (newest) => newest.where("number", ">", 0).orderBy("number", "desc").limit(1))
      .executeTakeFirst();
    return row && fromRow<JobRecord>(row);
  }

  /** Newest first. */
  async listedJobs(clusterId: string): Promise<JobRecord[]> {
    const rows = await this.db
      .selectFrom("jobs")
      .selectAll()
      .where("clusterId", "=", clusterId)
      .where("number", ">", 0)
      .orderBy("number", "desc")
      .execute();
    return rows.map(fromRow<JobRecord>);
  }

  /** In the order submitted. */
  async activeJobs(clusterId: string): Promise<JobRecord[]> {
    const rows = await this.db
      .selectFrom("jobs")
      .selectAll()
      .where("clusterId", "=", clusterId)
      .where("endedAt", "is", null)
      .orderBy("number")
      .execute();
    return rows.map(fromRow<JobRecord>);
  }

  /** Newest first. */
  async jobsNamed(workspace: string, name: string): Promise<JobRecord[]> {
    const query = this.db
      .selectFrom("jobs")
      .selectAll()
      .where((is) => is.and({ workspace, name }));
    return (await query.orderBy("submittedAt", "desc").limit(100).execute()).map(fromRow<JobRecord>);
  }

  /** Oldest first. */
  stores(workspace?: string): Promise<StoreRecord[]> {
    return this.db
      .selectFrom("stores")
      .selectAll()
      .$if(workspace !== undefined, (query) => query.where("workspace", "=", workspace ?? ""))
      .orderBy("createdAt")
      .execute();
  }

  async saveStore(record: StoreRecord): Promise<void> {
    await this.db
      .insertInto("stores")
      .values(record)
      .onConflict((conflict) => conflict.columns(["workspace", "url"]).doUpdateSet(record))
      .execute();
  }

  async deleteStore({ workspace, url }: StoreRecord): Promise<void> {
    await this.db
      .deleteFrom("stores")
      .where((is) => is.and({ workspace, url }))
      .execute();
  }
}
