import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { openSqlite } from "./sqlite.js";
import { Store } from "./store.js";
import { Vault } from "./vault.js";

function scratch(name: string): string {
  const folder = mkdtempSync(join(tmpdir(), "skylift-state-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, name);
}

test("state from a newer version is refused, not touched", async () => {
  const file = scratch("state.db");
  await (await Store.open(file)).close();
  const database = openSqlite(file);
  database.exec("insert into schema_version select max(version) + 1 from schema_version");
  database.close();
  await expect(Store.open(file)).rejects.toThrow(/A newer Skylift wrote this state/);
});

test("sealed secrets open with their key only", () => {
  const keyFile = scratch("key");
  const sealed = new Vault(keyFile).seal({ TOKEN: "hunter2" });
  expect(sealed).toMatch(/^v1\./);
  expect(new Vault(keyFile).open(sealed)).toEqual({ TOKEN: "hunter2" });
  expect(() => new Vault(scratch("other")).open(sealed)).toThrow(/cannot be decrypted/);
});
