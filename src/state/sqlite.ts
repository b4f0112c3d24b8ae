import { createRequire } from "node:module";
import type { DatabaseSync, DatabaseSyncInstance, StatementSyncInstance } from "@photostructure/sqlite";
import { SqliteDialect, sql } from "kysely";
import { builtFile } from "../base/build.js";
import { SkyliftError } from "../base/errors.js";

/** Node.js 20 has no node:sqlite, and gets a prebuilt package with the same interface. */
export function openSqlite(file: string): DatabaseSyncInstance {
  const require = createRequire(builtFile("server.cjs"));
  for (const name of ["node:sqlite", "@photostructure/sqlite"]) {
    let driver: { DatabaseSync: typeof DatabaseSync };
    try {
      driver = require(name);
    } catch {
      continue;
    }
    return new driver.DatabaseSync(file);
  }
  throw new SkyliftError(
    "invalid",
    "This Node.js has no SQLite. Use Node.js 22.13 or later, or reinstall Skylift with its optional dependencies.",
  );
}

const unsyncedMark = "/* unsynced */";
const maxStatements = 200;

/**
 * Ends a write that need not wait for the disk, because it would be worked out again. It outlasts the process
 * at once, and a power cut once any later write has been synced.
 */
export const unsynced = sql.raw(unsyncedMark);

export function sqliteDialect(database: DatabaseSyncInstance): SqliteDialect {
  const statements = new Map<string, StatementSyncInstance>();
  const withoutSync = <T>(write: () => T): T => {
    database.exec("pragma synchronous = normal");
    try {
      return write();
    } finally {
      database.exec("pragma synchronous = full");
    }
  };
  return new SqliteDialect({
    database: {
      close: () => database.close(),
      prepare(text) {
        const statement = statements.get(text) ?? database.prepare(text);
        if (statements.size < maxStatements) statements.set(text, statement);
        return {
          reader: /^\s*(select|pragma|with)\b|\breturning\b/i.test(text),
          all: (parameters) => statement.all(...parameters),
          run: (parameters) =>
            text.endsWith(unsyncedMark)
              ? withoutSync(() => statement.run(...parameters))
              : statement.run(...parameters),
          iterate: (parameters) => statement.iterate(...parameters),
        };
      },
    },
  });
}

const sqliteBusy = 5;

/** Takes a lock that the system frees when this process ends, however it ends. Undefined if another has it. */
export function tryLock(file: string): { release(): void } | undefined {
  const database = openSqlite(file);
  try {
    database.exec("pragma journal_mode = memory; begin exclusive");
    return { release: () => database.close() };
  } catch (error) {
    database.close();
    if ((error as { errcode?: number }).errcode === sqliteBusy) return undefined;
    throw error;
  }
}
