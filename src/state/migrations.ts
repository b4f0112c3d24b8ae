import { type CreateTableBuilder, type Kysely, sql } from "kysely";
import { SkyliftError } from "../base/errors.js";

type Database = Kysely<Record<string, Record<string, unknown>>>;

type Columns = Record<string, "text" | "integer" | "bigint">;

const owned = (table: CreateTableBuilder<string>) =>
  table
    .addColumn("owner", "text", (column) => column.notNull())
    .addColumn("workspace", "text", (column) => column.notNull());

/** The schema's version is how many of these have run. Add to the end; never change one. */
const migrations: ((db: Database) => Promise<void>)[] = [
  async (db) => {
    await db.schema
      .createTable("clusters")
      .addColumn("id", "text", (column) => column.primaryKey())
      .$call(owned)
      .addColumn("name", "text", (column) => column.notNull())
      .addColumn("provider", "text", (column) => column.notNull())
      .addColumn("infra", "text", (column) => column.notNull())
      .addColumn("resources", "text", (column) => column.notNull())
      .addColumn("goal", "text", (column) => column.notNull())
      .addColumn("status", "text", (column) => column.notNull())
      .addColumn("was_up", "integer", (column) => column.notNull())
      .addColumn("autostop", "text")
      .addColumn("idle_since", "bigint", (column) => column.notNull())
      .addColumn("created_at", "bigint", (column) => column.notNull())
      .addColumn("ended_at", "bigint")
      .execute();
    await db.schema
      .createIndex("clusters_by_name")
      .on("clusters")
      .columns(["workspace", "name", "created_at"])
      .execute();
    await db.schema
      .createIndex("live_clusters")
      .unique()
      .on("clusters")
      .columns(["workspace", "name"])
      .where(sql.ref("ended_at"), "is", null)
      .execute();

    await db.schema
      .createTable("nodes")
      .addColumn("id", "text", (column) => column.primaryKey())
      .$call(owned)
      .addColumn("cluster_id", "text", (column) => column.notNull().references("clusters.id"))
      .addColumn("rank", "integer", (column) => column.notNull())
      .addColumn("offer", "text", (column) => column.notNull())
      .addColumn("claim", "text", (column) => column.notNull())
      .addColumn("capacity", "text", (column) => column.notNull())
      .addColumn("machine", "text")
      .addColumn("home", "text")
      .addUniqueConstraint("nodes_by_rank", ["cluster_id", "rank"])
      .execute();

    await db.schema
      .createTable("jobs")
      .$call(owned)
      .addColumn("cluster_id", "text", (column) => column.notNull().references("clusters.id"))
      .addColumn("number", "integer", (column) => column.notNull())
      .addColumn("request_id", "text", (column) => column.notNull().unique())
      .addColumn("name", "text")
      .addColumn("status", "text", (column) => column.notNull())
      .addColumn("spec", "text", (column) => column.notNull())
      .addColumn("sealed_secrets", "text")
      .addColumn("allotments", "text")
      .addColumn("notices", "text", (column) => column.notNull())
      .addColumn("outcome", "text")
      .addColumn("submitted_at", "bigint", (column) => column.notNull())
      .addColumn("started_at", "bigint")
      .addColumn("cancelled_at", "bigint")
      .addColumn("ended_at", "bigint")
      .addPrimaryKeyConstraint("jobs_key", ["cluster_id", "number"])
      .execute();
  },
  async (db) => {
    for (const column of ["mounts", "sealed_remotes", "held"]) {
      await db.schema.alterTable("clusters").addColumn(column, "text").execute();
    }
    await db.schema
      .createTable("stores")
      .$call(owned)
      .addColumn("url", "text", (column) => column.notNull())
      .addColumn("name", "text", (column) => column.notNull())
      .addColumn("persistent", "integer", (column) => column.notNull())
      .addColumn("sealed_remote", "text")
      .addColumn("birth", "text")
      .addColumn("created_at", "bigint", (column) => column.notNull())
      .addPrimaryKeyConstraint("stores_key", ["workspace", "url"])
      .execute();
  },
  async (db) => {
    await db.schema.alterTable("clusters").addColumn("manager", "text").execute();
    await db.schema.alterTable("jobs").addColumn("preemption", "text").execute();
    const create = (name: string, required: Columns, optional: Columns): Promise<void> => {
      let table = db.schema
        .createTable(name)
        .addColumn("id", "integer", (column) => column.primaryKey())
        .$call(owned);
      for (const [column, type] of Object.entries(required))
        table = table.addColumn(column, type, (added) => added.notNull());
      for (const [column, type] of Object.entries(optional)) table = table.addColumn(column, type);
      return table.execute();
    };
    await create(
      "managed_jobs",
      {
        request_id: "text",
        priority: "integer",
        plan: "text",
        tasks: "text",
        retryable: "integer",
        owes_report: "integer",
        submitted_at: "bigint",
      },
      {
        name: "text",
        sealed_secrets: "text",
        frozen: "text",
        sealed_webhook: "text",
        pool_id: "integer",
        sweep_id: "integer",
        trial: "text",
        cancelled_at: "bigint",
        cancel_reason: "text",
        ended_at: "bigint",
      },
    );
    await create(
      "pools",
      { name: "text", version: "integer", recipe: "text", policy: "text", priority: "integer", created_at: "bigint" },
      {
        sealed_secrets: "text",
        frozen: "text",
        sweep_id: "integer",
        failure: "text",
        closed_at: "bigint",
        ended_at: "bigint",
      },
    );
    await create(
      "sweeps",
      {
        request_id: "text",
        name: "text",
        search: "text",
        metric: "text",
        parallel: "integer",
        priority: "integer",
        plan: "text",
        pool_id: "integer",
        owes_report: "integer",
        submitted_at: "bigint",
      },
      { sealed_secrets: "text", sealed_webhook: "text", verdict: "text", cancelled_at: "bigint", ended_at: "bigint" },
    );
    for (const table of ["managed_jobs", "sweeps"]) {
      await db.schema.createIndex(`${table}_by_request`).unique().on(table).column("request_id").execute();
    }
    for (const column of ["frozen", "sweep_id"]) {
      await db.schema
        .createIndex(`managed_jobs_by_${column}`)
        .on("managed_jobs")
        .column(column)
        .where(column, "is not", null)
        .execute();
    }
  },
];

export async function migrate(db: Database): Promise<void> {
  await db.transaction().execute(async (transaction) => {
    await transaction.schema
      .createTable("schema_version")
      .ifNotExists()
      .addColumn("version", "integer", (column) => column.primaryKey())
      .execute();
    const { length: version } = await transaction.selectFrom("schema_version").select("version").execute();
    if (version > migrations.length) {
      throw new SkyliftError(
        "conflict",
        "A newer Skylift wrote this state. Upgrade Skylift, or set SKYLIFT_HOME to another folder.",
      );
    }
    for (const [index, migration] of migrations.entries()) {
      if (index < version) continue;
      await migration(transaction);
      await transaction
        .insertInto("schema_version")
        .values({ version: index + 1 })
        .execute();
    }
  });
}
