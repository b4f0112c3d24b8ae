import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { SkyliftError } from "../../base/errors.js";
import type { Definition } from "../../protocol/values.js";

const maxBundleBytes = 24 * 1024 * 1024;
// What CommonJS packages expect, which an ES module does not have.
const banner =
  'import { createRequire as __skyliftRequire } from "node:module"; const require = __skyliftRequire(import.meta.url);';

/** As in TypeScript's own imports, "work.js" may mean work.ts. */
function findSource(module: URL | string, cwd: string): string {
  const path = module instanceof URL || module.startsWith("file:") ? fileURLToPath(module) : resolve(cwd, module);
  const found = [path, path.replace(/js$/, "ts"), path.replace(/js$/, "tsx")].find((file) => existsSync(file));
  if (found) return found;
  throw new SkyliftError("not_found", `There is no module ${path}. Write new URL("./work.js", import.meta.url).`);
}

/** A module and all that it imports, as one file. */
export async function bundle(module: URL | string, cwd: string, external: string[]): Promise<Omit<Definition, "name">> {
  const { build } = await import("esbuild");
  const file = findSource(module, cwd);
  const { outputFiles } = await build({
    ...{ entryPoints: [file], outdir: dirname(file), bundle: true, write: false, external, logLevel: "silent" },
    ...{ platform: "node", format: "esm", target: "node20", keepNames: true, banner: { js: banner } },
    define: { __dirname: '"."', __filename: '"."' },
    // So that stacks name the caller's own files and lines.
    ...{ sourcemap: "inline", sourcesContent: false, sourceRoot: `${dirname(file)}/` },
  }).catch(({ errors = [], message }: Partial<import("esbuild").BuildFailure>) => {
    const lines = errors.map(({ location: at, text }) =>
      at ? `${at.file}:${at.line}:${at.column + 1}: ${text}` : text,
    );
    const fix = "Fix that, or name the package in `external` and install it in the pool's `setup`.";
    throw new SkyliftError("invalid", `${file} cannot be bundled.\n${lines.join("\n") || message}\n${fix}`);
  });
  const code = outputFiles[0]?.text ?? "";
  if (Buffer.byteLength(code) > maxBundleBytes) {
    throw new SkyliftError(
      "invalid",
      `${file} is over the limit of 24 MiB once bundled. Name large packages in \`external\`.`,
    );
  }
  return { code, hash: createHash("sha256").update(code).digest("hex").slice(0, 24) };
}
