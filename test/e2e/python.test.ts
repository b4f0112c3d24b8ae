import { spawnSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { resolve } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { version } from "../../src/base/build.js";
import { pythonEnvironment } from "../support/python.js";

let environment: string;
beforeAll(() => {
  const packages = ["cloudpickle", "numpy", "scikit-learn", "pytest", "pytest-timeout", "ipykernel", "uv"];
  environment = pythonEnvironment(resolve(".cache/python-package"), packages);
}, 400_000);

test.each(readdirSync("python/tests").filter((name) => name.startsWith("test_")))(
  "python/tests/%s",
  { timeout: 400_000 },
  (file) => {
    const { status, stdout, stderr } = spawnSync("pytest", ["--quiet", "--tb=short", `tests/${file}`], {
      cwd: "python",
      env: { ...process.env, PATH: `${environment}/bin:${process.env.PATH}`, PYTHONPATH: resolve("python") },
      encoding: "utf8",
    });
    expect(status, stdout + stderr).toBe(0);
  },
);

test("the two packages have one version", () => {
  expect(readFileSync("python/skylift/_version.py", "utf8")).toBe(`__version__ = "${version}"\n`);
});
