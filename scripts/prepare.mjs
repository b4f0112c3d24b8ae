// Installs the build tools if they are missing or stale, then builds. It needs nothing but Node.js and npm.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const readJson = (file) => JSON.parse(readFileSync(file, "utf8"));
const { devDependencies, dependencies } = readJson("package.json");
const locked = readJson("package-lock.json").packages;
const isInstalled = (name) => {
  const folder = `node_modules/${name}`;
  return existsSync(`${folder}/package.json`) && readJson(`${folder}/package.json`).version === locked[folder].version;
};

if (!Object.keys({ ...devDependencies, ...dependencies }).every(isInstalled)) {
  // A global install from git passes its own settings down, which would send the tools elsewhere.
  const outerSettings = /^npm_config_(global|location|prefix|local_prefix|install_links|omit|dry_run)$/i;
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !outerSettings.test(name)));
  const args = ["ci", "--ignore-scripts", "--include=dev", "--no-audit", "--no-fund", "--loglevel=error"];
  // Standard output is npm's own when it packs.
  execFileSync("npm", args, { env, stdio: ["ignore", 2, 2] });
}

await import("./build.mjs");
