import { existsSync, mkdirSync, readFileSync, realpathSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { replaceFile } from "../../base/disk.js";
import { unlessMissing } from "../../base/errors.js";
import { expandTilde } from "../../base/home.js";
import type { SshConfigInfo } from "../../protocol/api.js";
import type { Config } from "../../task/config.js";
import type { Fleet } from "./fleet.js";

/** Keeps a file of SSH entries for the clusters' nodes, so that `ssh CLUSTER` and editors work. */
export class SshConfig {
  private readonly file: string;
  private readonly declinedFile: string;
  private readonly includeLine: string;
  private written: string;

  constructor(private readonly fleet: Fleet) {
    this.file = join(fleet.context.home, "ssh_config");
    this.declinedFile = `${this.file}.declined`;
    this.includeLine = `Include "${this.file.replace(/["\\]/g, "\\$&")}"`;
    this.written = readText(this.file);
    fleet.listeners.add(({ nodes, record }) => {
      if (nodes.some(({ machine }) => machine?.sshEntry) || (record.endedAt !== null && this.written !== ""))
        this.refresh();
    });
    this.refresh();
  }

  describe(config: Config): SshConfigInfo {
    const user_file = expandTilde(config.ssh?.config_file ?? "~/.ssh/config");
    const included = readText(user_file).includes(this.includeLine) || (existsSync(this.declinedFile) ? false : null);
    return {
      file: this.file,
      user_file,
      aliases: [...this.written.matchAll(/^Host (.*)$/gm)].map((match) => match[1] ?? ""),
      included,
    };
  }

  /** Records the user's answer. The line goes first in their config, because in it the first value wins. */
  answer(config: Config, include: boolean): void {
    const { user_file, included } = this.describe(config);
    if (!include) writeFileSync(this.declinedFile, "");
    if (!include || included) return;
    mkdirSync(dirname(user_file), { recursive: true, mode: 0o700 });
    const target = unlessMissing(() => realpathSync(user_file)) ?? user_file;
    const before = unlessMissing(() => readFileSync(target)) ?? Buffer.alloc(0);
    replace(target, Buffer.concat([Buffer.from(`# Skylift's clusters\n${this.includeLine}\n\n`), before]));
  }

  private refresh(): void {
    const entries = this.fleet.list().flatMap(({ nodes }) => nodes.flatMap(({ machine }) => machine?.sshEntry ?? []));
    const text =
      entries.length > 0 ? ["# Skylift writes this file; changes to it are lost.\n", ...entries].join("\n") : "";
    if (text === this.written) return;
    try {
      replace(this.file, text);
      this.written = text;
    } catch (error) {
      this.fleet.context.log.warn({ err: error }, "cannot write the SSH entries");
    }
  }
}

function readText(file: string): string {
  return unlessMissing(() => readFileSync(file, "utf8")) ?? "";
}

function replace(file: string, content: string | Buffer): void {
  replaceFile(file, content, { mode: (statSync(file, { throwIfNoEntry: false })?.mode ?? 0o600) & 0o777 });
}
