// Bundles each program into one file under dist/, so that starting one reads no node_modules.
import { execFileSync } from "node:child_process";
import { chmodSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const require = createRequire(import.meta.url);
// Built aside and moved in file by file, so that a running Skylift never reads half a bundle.
const out = process.argv.find((arg) => arg.startsWith("--out="))?.slice("--out=".length) ?? "dist";
const draft = resolve(out, `../.cache/build-${process.pid}`);

const common = {
  bundle: true,
  platform: "node",
  target: "node20",
  loader: { ".sh": "text" },
  legalComments: "eof",
  logLevel: "warning",
  // CommonJS starts faster than ESM, and its import() need not bring in the ESM loader.
  format: "cjs",
  supported: { "dynamic-import": false },
  define: { DIST_DIR: "__dirname" },
  minifySyntax: true,
  minifyWhitespace: true,
  charset: "ascii",
  external: ["esbuild"],
};

/** What few commands need is a bundle of its own, which the others never read. */
const lazyParts = {
  "../task/validate.js": "validate.cjs",
  "../data/index.js": "data.cjs",
  "../storage/client.js": "storage.cjs",
  tar: "tar.cjs",
};
const splitLazyParts = {
  name: "split-lazy-parts",
  setup(bundler) {
    bundler.onResolve({ filter: /./ }, ({ path, kind }) =>
      kind === "dynamic-import" && path in lazyParts ? { path: `./${lazyParts[path]}`, external: true } : undefined,
    );
  },
};

/** Zod's translations are a fifth of the server, and none is used. */
const dropLocales = {
  name: "drop-locales",
  setup(bundler) {
    bundler.onLoad({ filter: /zod\/v4\/locales\/index\.c?js$/ }, () => ({ contents: "" }));
  },
};

const bundle = (entry, file, options = {}) =>
  build({
    ...common,
    entryPoints: [entry],
    outfile: join(draft, file),
    plugins: [splitLazyParts, dropLocales],
    ...options,
  });

/** Makes NAME.cjs start NAME.main.js from compiled code, where it runs on the Node.js that built it. */
async function precompiled(entry, name, nodeFlags = []) {
  const wrapper = { banner: { js: "(function (require, __dirname) {" }, footer: { js: "})" }, legalComments: "inline" };
  await bundle(entry, `${name}.main.js`, wrapper);
  await bundle("scripts/start.cjs", `${name}.cjs`, {
    define: { PROGRAM: JSON.stringify(name) },
    banner: { js: "#!/usr/bin/env node" },
  });
  chmodSync(join(draft, `${name}.cjs`), 0o755);
  execFileSync(process.execPath, [...nodeFlags, "scripts/compile.cjs", join(draft, name)]);
}

await Promise.all([
  precompiled("src/cli/main.ts", "cli"),
  precompiled("src/server/main.ts", "server", require("../src/sdk/server-flags.json")),
  bundle("src/agent/main.ts", "agent.cjs"),
  bundle("src/worker/main.ts", "worker.cjs", { supported: {} }),
  bundle("src/task/validate.ts", "validate.cjs"),
  bundle("src/data/index.ts", "data.cjs", { external: ["sharp", "h5wasm"], supported: {} }),
  bundle("src/storage/client.ts", "storage.cjs"),
  bundle("tar", "tar.cjs"),
  bundle("src/task/json-schema.ts", "json-schema.cjs"),
  bundle("src/sdk/index.ts", "index.js", {
    format: "esm",
    supported: {},
    minifyWhitespace: false,
    define: { DIST_DIR: "distDir" },
    banner: {
      js: 'import { fileURLToPath as distPath } from "node:url"; const distDir = distPath(new URL(".", import.meta.url));',
    },
  }),
]);

const { taskJsonSchema } = require(join(draft, "json-schema.cjs"));
writeFileSync(join(draft, "task.schema.json"), `${JSON.stringify(taskJsonSchema(), null, 2)}\n`);
rmSync(join(draft, "json-schema.cjs"));

mkdirSync(out, { recursive: true });
for (const file of readdirSync(draft)) renameSync(join(draft, file), join(out, file));
rmSync(draft, { recursive: true });

if (!process.argv.includes("--no-types")) {
  rmSync("dist/types", { recursive: true, force: true });
  execFileSync(process.execPath, [require.resolve("typescript/bin/tsc"), "-p", "tsconfig.types.json"], {
    stdio: "inherit",
  });
}
