import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { createReadStream, existsSync, mkdirSync, mkdtempSync, renameSync } from "node:fs";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { promisify } from "node:util";
import { SkyliftError } from "../../base/errors.js";
import { removeTree } from "../../base/files.js";

const nodeVersion = "22.24.0";
const packages = {
  x64: "vZYPlB3Ivt4JXaj4/JyQy3FOgL8BrEwEoNMhjDA5NgzfkuuoYq3alI41jqdAMjOXbTp1Uc4mLtkU4YJFeVkKIw==",
  arm64: "+QnrFxw9BR1/ucZqYz0vDhgTJ3twG6NC0w3zzOVRdeJvSGgE09t+FWRzTz2IRL2eNUkYx22WFoA28DKqe9mLHg==",
};
const architectures: Record<string, keyof typeof packages> = { x86_64: "x64", aarch64: "arm64", arm64: "arm64" };
const downloadTimeoutMs = 600_000;
const run = promisify(execFile);

export async function digestOf(file: string, algorithm: "sha256" | "sha512"): Promise<Buffer> {
  const hash = createHash(algorithm);
  await pipeline(createReadStream(file), hash);
  return hash.digest();
}

/** Node.js programs for nodes that have none. */
export class Runtimes {
  private readonly downloads = new Map<string, Promise<string>>();

  constructor(private readonly folder: string) {}

  /** Files to try on a Linux node whose `uname -m` is `machine`, the cheapest to come by first. */
  async *candidates(machine: string): AsyncGenerator<string> {
    const arch = architectures[machine];
    if (!arch) {
      throw new SkyliftError(
        "invalid",
        `it has no Node.js 20 or later, and Skylift has none for ${machine}. Install one there.`,
      );
    }
    const cached = join(this.folder, `node-${nodeVersion}-linux-${arch}`);
    const selfContained = !Object.entries(process.config.variables).some(
      ([name, value]) => name.startsWith("node_shared") && String(value) === "true",
    );
    if (!existsSync(cached) && process.platform === "linux" && process.arch === arch && selfContained) {
      yield process.execPath;
    }
    const download = this.downloads.get(arch) ?? this.download(arch, cached).finally(() => this.downloads.delete(arch));
    this.downloads.set(arch, download);
    yield await download;
  }

  /** Through npm, which knows the user's mirror and proxy. */
  private async download(arch: keyof typeof packages, file: string): Promise<string> {
    if (existsSync(file)) return file;
    const name = `node-linux-${arch}`;
    mkdirSync(this.folder, { recursive: true });
    const cwd = mkdtempSync(join(this.folder, "download-"));
    try {
      // The Python package's Node.js is not on PATH, but has npm beside it.
      const own = join(process.execPath, "../../lib/node_modules/npm/bin/npm-cli.js");
      const [npm = "npm", ...first] = existsSync(own) ? [process.execPath, own] : [];
      await run(npm, [...first, "pack", "--silent", "--fetch-retries=0", `${name}@${nodeVersion}`], {
        cwd,
        timeout: downloadTimeoutMs,
      }).catch(() => {
        throw new SkyliftError(
          "invalid",
          `it has no Node.js 20 or later, and \`npm pack ${name}@${nodeVersion}\` failed on this machine. Fix either.`,
        );
      });
      const archive = join(cwd, `${name}-${nodeVersion}.tgz`);
      if ((await digestOf(archive, "sha512")).toString("base64") !== packages[arch]) {
        throw new SkyliftError(
          "invalid",
          `the package ${name}@${nodeVersion} does not match its checksum. Check your npm mirror.`,
        );
      }
      await run("tar", ["-xzf", archive, "package/bin/node"], { cwd });
      renameSync(join(cwd, "package/bin/node"), file);
      return file;
    } finally {
      await removeTree(cwd);
    }
  }
}
