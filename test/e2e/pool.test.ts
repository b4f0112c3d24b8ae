import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { afterAll, beforeAll, expect, expectTypeOf, test } from "vitest";
import { CallError, Pool, type PoolOutput, type PoolSpec, type Remote } from "../../src/sdk/index.js";
import type * as Work from "../fixtures/work.js";
import { Picky } from "../fixtures/work.js";
import { isAlive, Lab } from "../support/lab.js";
import { killNode } from "../support/managed.js";

const lab = new Lab();
const output: PoolOutput[] = [];
const module = new URL("../fixtures/work.js", import.meta.url);
const open = (spec: PoolSpec) =>
  Pool.open({ infra: "local", ...spec }, { home: lab.home, onOutput: (each) => output.push(each), onMessage() {} });
let pool: Pool;
let work: Remote<typeof Work>;

beforeAll(async () => {
  lab.hasManaged = true;
  await lab.ok("server", "start");
  pool = await open({ nodes: 2, slots: 1 });
  work = await pool.load<typeof Work>(module, { errors: [Picky] });
});
afterAll(async () => {
  await pool?.close();
  await lab.close();
});

async function spinner(name: string): Promise<{ pid: number; nodeDir: string }> {
  await expect.poll(() => existsSync(lab.path(name)) && lab.read(name)).toBeTruthy();
  const [pid, nodeDir = ""] = lab.read(name).split(" ");
  return { pid: Number(pid), nodeDir };
}

async function all<T>(items: AsyncIterable<T>): Promise<T[]> {
  const list: T[] = [];
  for await (const item of items) list.push(item);
  return list;
}

test("calls, broadcasts and maps, with the module's own imports bundled", async () => {
  expectTypeOf(work.add(1)).toEqualTypeOf<Promise<number>>();
  expect([await work.add(1, 2), await work.node.broadcast(), await work.asYaml({ a: 1 })]).toEqual([
    3,
    [0, 1],
    "a: 1\n",
  ]);
  const numbers = Array.from({ length: 25_000 }, (_, at) => at);
  expect([await work.add.map(numbers), await work.add.map([])]).toEqual([numbers, []]);
  await expect(Reflect.get(work, "nope")()).rejects.toThrow(/nope/);
});

test("an unordered map gives results as they come", async () => {
  const seen: string[] = [];
  for await (const path of work.after.map([lab.path("go"), "/"], { ordered: false })) {
    seen.push(path);
    lab.write({ go: "" });
  }
  expect(seen).toEqual(["/", lab.path("go")]);
});

test("values keep their types, and 220 MB of typed array comes back intact", async () => {
  const value = { when: new Date(5), big: 2n ** 70n, set: new Set([NaN]), view: new Int16Array([1, 2, 3]).subarray(1) };
  expect(await work.echo(value)).toEqual(value);
  const values = new Float64Array(220 * 2 ** 17).map((_, at) => at);
  const doubled = await work.double(values);
  expect([doubled.length, doubled.every((each, at) => each === 2 * at)]).toEqual([values.length, true]);
  await expect(work.echo(() => {})).rejects.toThrow(/An argument of echo cannot be sent/);
  await expect(work.unsendable()).rejects.toThrow(/The result cannot be sent/);
});

test("a generator streams, runs only a little ahead, and is closed when it is left", async () => {
  expect([await all(work.count(100)), await all(work.count(0)), await work.count.broadcast(2)]).toEqual([
    Array.from({ length: 100 }, (_, at) => at),
    [],
    Array(2).fill([0, 1]),
  ]);
  for await (const at of work.count(1e9, lab.path("closed"))) if (at === 40) break;
  await expect.poll(() => existsSync(lab.path("closed")) && Number(lab.read("closed"))).toBeGreaterThanOrEqual(40);
  expect(Number(lab.read("closed"))).toBeLessThan(60);
});

test("an error arrives as itself, with its fields, cause and the module's own lines", async () => {
  const error = await work.fail(7).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(Picky);
  expect([error.step, error.message, error.cause]).toEqual([7, "step 7 is too far", expect.any(TypeError)]);
  expect(error.stack).toMatch(/test\/fixtures\/work\.ts:\d+/);
});

test("prints arrive before the result", async () => {
  output.length = 0;
  await work.talk.broadcast();
  expect(output.map(({ node, stream, text }) => `${node} ${stream} ${text}`).sort()).toEqual([
    "0 stderr oh\n",
    "0 stdout héllo 0\n",
    "1 stderr oh\n",
    "1 stdout héllo 1\n",
  ]);
});

test("a crash fails its call with the reason, and later calls work", async () => {
  await expect(work.exit(3)).rejects.toMatchObject({ kind: "crashed", message: expect.stringContaining("code 3") });
  await expect(work.strayRejection()).rejects.toBeInstanceOf(CallError);
  await expect.poll(() => output.map(({ text }) => text).join("")).toContain("nobody waits for this");
  expect(await work.node.broadcast()).toEqual([0, 1]);
});

test("an abort or a timeout stops even a call that never yields", async () => {
  const controller = new AbortController();
  const aborted = work.spinOnce.with({ signal: controller.signal })(lab.path("aborted"));
  const { pid } = await spinner("aborted");
  controller.abort(new Error("enough"));
  await expect(aborted).rejects.toThrow("enough");
  await expect.poll(() => isAlive(pid)).toBe(false);
  await expect(work.add.with({ signal: controller.signal })(1)).rejects.toThrow("enough");
  await expect(work.spinOnce.with({ timeoutMs: 500 })(lab.path("late"))).rejects.toMatchObject({ kind: "timeout" });
  expect(await work.node.broadcast()).toEqual([0, 1]);
});

test("calls on a lost node fail, or run again if that is allowed", async () => {
  const own = await open({ slots: 2 });
  const { spinOnce } = await own.load<typeof Work>(module);
  const [plain, hardy] = [spinOnce(lab.path("plain")), spinOnce.with({ retries: 1 })(lab.path("hardy"))];
  const [{ nodeDir }] = await Promise.all([spinner("plain"), spinner("hardy")]);
  killNode(nodeDir);
  await expect(plain).rejects.toMatchObject({ kind: "lost" });
  expect(await hardy).toBe("again");
  await own.close();
  await expect(spinOnce("x")).rejects.toThrow("The pool is closed");
});

test("mistakes in a spec or a module are named", async () => {
  await expect(open({ nodez: 2 } as PoolSpec)).rejects.toThrow(/Did you mean "nodes"/);
  lab.write({ "bad.ts": 'import "not-installed";' });
  await expect(pool.load(lab.path("bad.ts"))).rejects.toThrow(/bad.ts:1:8: Could not resolve "not-installed"/);
  await expect(pool.load(lab.path("none.js"))).rejects.toThrow(/There is no module/);
  await expect(pool.load(() => 1)).rejects.toThrow(/takes a file/);
  await expect(Pool.open("local")).rejects.toThrow(/takes settings/);
  await expect(Pool.open({}, { home: lab.home, outputDir: "o" })).rejects.toThrow(/Did you mean "outputsDir"/);
  await expect(Pool.open({}, { home: lab.home, outputsDir: lab.path("bad.ts/o") })).rejects.toThrow(/is not a folder/);
  expect(() => work.any.with({ timeout: 300 })).toThrow(/Did you mean "timeoutMs"/);
  expect(() => work.any.with({ signal: new AbortController() })).toThrow(/controller.signal/);
  expect(() => work.any.map([], { orderd: false })).toThrow(/Did you mean "ordered"/);
});

test("a program that forgets to close its pool still ends, and takes the pool down", async () => {
  const program = `import { Pool } from ${JSON.stringify(resolve("dist/index.js"))};
    const pool = await Pool.open({ infra: "local" });
    console.log(await (await pool.load(${JSON.stringify(module.href)})).add(1, 1));`;
  lab.write({ "main.mjs": program });
  const { stdout } = spawnSync(process.execPath, [lab.path("main.mjs")], { env: lab.env, timeout: 60_000 });
  expect([String(stdout), await lab.json("jobs", "pool", "status")]).toMatchObject(["2\n", [{ name: pool.name }]]);
});
