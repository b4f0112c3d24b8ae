// Bundles a TypeScript program of the tests or benchmarks, and runs it. Usage: node scripts/run-bundled.mjs FILE [ARGUMENT...]
import { mkdirSync, rmSync } from "node:fs";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { build } from "esbuild";

const [entry] = process.argv.splice(2, 1);
const outfile = resolve(`.cache/program-${process.pid}.mjs`);
mkdirSync(".cache", { recursive: true });
await build({
  entryPoints: [entry],
  outfile,
  bundle: true,
  platform: "node",
  format: "esm",
  packages: "external",
  loader: { ".sh": "text" },
  define: { DIST_DIR: JSON.stringify(resolve("dist")) },
  logLevel: "warning",
});
process.on("exit", () => rmSync(outfile));
await import(pathToFileURL(outfile).href);
