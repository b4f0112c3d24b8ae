import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { defineConfig } from "vitest/config";

const minutes = 60_000;

const project = (name: string, include: string, options = {}) => ({
  extends: true as const,
  test: { name, include: [include], ...options },
});

export default defineConfig({
  // What the build does for the bundles.
  define: { DIST_DIR: JSON.stringify(resolve("dist")) },
  plugins: [
    {
      name: "shell-scripts-as-text",
      load: (id) => (id.endsWith(".sh") ? `export default ${JSON.stringify(readFileSync(id, "utf8"))}` : undefined),
    },
  ],
  test: {
    maxWorkers: 2,
    testTimeout: 2 * minutes,
    hookTimeout: 2 * minutes,
    expect: { poll: { timeout: minutes, interval: 50 }, requireAssertions: true },
    projects: [
      project("unit", "src/**/*.test.ts"),
      project("e2e", "test/e2e/*.test.ts"),
      project("corpus", "test/corpus/*.test.ts"),
      project("rigs", "test/rigs/*.test.ts", { testTimeout: 10 * minutes, hookTimeout: 30 * minutes }),
    ],
  },
});
