import { copyFileSync, existsSync, mkdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { replaceFile } from "../base/disk.js";
import { errnoOf, unlessMissing } from "../base/errors.js";
import { shellQuote } from "../base/shell.js";
import { MountView } from "./mounts.js";
import { Marks } from "./processes.js";
import { program } from "./programs.js";
import enter from "./scripts/enter.sh";
import mounts from "./scripts/mounts.sh";
import prelude from "./scripts/prelude.sh";
import skylift from "./scripts/skylift.sh";
import tool from "./scripts/tool.sh";
import wrapper from "./scripts/wrapper.sh";

const toolNames = ["python", "python3", "pip", "pip3", "uv", "uvx", "conda"];
const sharedCaches = [
  ".cache/pip",
  ".cache/uv",
  ".cache/torch",
  ".cache/huggingface/hub",
  ".cache/huggingface/datasets",
  ".local/share/uv/python",
];
/** Copied rather than linked, so that a job's changes stay in the cluster. */
const copiedSettings = [
  ".gitconfig",
  ".config/pip/pip.conf",
  ".pip/pip.conf",
  ".config/uv/uv.toml",
  ".condarc",
  ".npmrc",
];
/** Version managers look for these under HOME unless told otherwise. */
const toolHomes = { PYENV_ROOT: ".pyenv", RUSTUP_HOME: ".rustup", CARGO_HOME: ".cargo" };
/** These would lead a job's installs, or its idea of where it is, back to the account. */
const accountVariables =
  /^(VIRTUAL_ENV|CONDA_(PREFIX.*|DEFAULT_ENV|SHLVL|PROMPT_MODIFIER)|PIP_(USER|TARGET|PREFIX|REQUIRE_VIRTUALENV)|PYTHONUSERBASE|XDG_(CONFIG|DATA|STATE)_HOME|BASH_ENV|ENV|SSH_.*|OLDPWD|PWD|PS1|HISTFILE|SKYLIFT_(PROCESS_MARK|CHECKPOINT_DIR)|_)$/;

/** The folder that holds everything of one cluster on one machine. */
export class NodeDir {
  readonly home: string;
  /** What the account's clusters on this machine share. */
  readonly base: string;
  readonly marks: Marks;
  readonly mounts: MountView;
  /** What every script's environment starts from. */
  readonly env: Record<string, string>;
  private readonly accountHome = homedir();

  constructor(
    readonly root: string,
    accountEnv: NodeJS.ProcessEnv,
  ) {
    this.home = join(root, "home");
    this.base = join(root, "../..");
    this.marks = new Marks(root);
    this.mounts = new MountView(root, this.home);
    const inherited = Object.entries(accountEnv).filter(([name]) => !accountVariables.test(name));
    const managers = Object.entries(toolHomes).map(([name, folder]) => [name, join(this.accountHome, folder)]);
    // A login may reset PATH, so only what it adds goes in front of the one that the agent was given.
    const given = (process.env.PATH ?? "/usr/local/bin:/usr/bin:/bin").split(":");
    const path = [...(accountEnv.PATH?.split(":") ?? []).filter((folder) => !given.includes(folder)), ...given];
    this.env = {
      ...Object.fromEntries([...managers.filter(([, folder]) => existsSync(folder as string)), ...inherited]),
      PATH: [...new Set([...path, ...[".local/bin", "bin"].map((folder) => join(this.accountHome, folder))])].join(":"),
      HOME: this.home,
      SKYLIFT_NODE_DIR: root,
    };
  }

  path(...parts: string[]): string {
    return join(this.root, ...parts);
  }

  /** The command that runs a task's script. */
  scriptCommand(script: string): string[] {
    return [...this.mounts.prefix(), program("bash"), "--norc", "-c", enter, script];
  }

  /** Lays out the folder. Writes nothing if it is up to date, so an agent can start on a full disk. */
  prepare(cluster: string): void {
    if (!existsSync(this.home)) this.makeHome();
    for (const folder of ["lib", "bin", "jobs"]) mkdirSync(this.path(folder), { recursive: true });
    const account = {
      account_home: this.accountHome,
      account_path: this.env.PATH,
      node_program: process.execPath,
      agent_program: process.argv[1],
      tools_dir: join(this.base, "tools"),
    };
    const files = {
      "wrapper.sh": wrapper,
      "prelude.sh": prelude,
      "mounts.sh": mounts,
      "tool.sh": tool,
      "skylift.sh": skylift,
      "account.sh": Object.entries(account)
        .map(([name, value]) => `${name}=${shellQuote(value ?? "")}\n`)
        .join(""),
      "shellrc.sh": `PS1=${shellQuote(`(${cluster}) \\w\\$ `)}\n. "$SKYLIFT_NODE_DIR/lib/prelude.sh"\n`,
    };
    for (const [name, text] of Object.entries(files)) this.writeScript(name, text);
    for (const name of toolNames) ignoreExisting(() => symlinkSync("../lib/tool.sh", this.path("bin", name)));
    ignoreExisting(() => symlinkSync("../lib/skylift.sh", this.path("bin/skylift")));
  }

  /** Writes the program that opens a shell in the cluster, or runs its argument as a command there, and gives its path. */
  writeShell(extra: Record<string, string>): string {
    // Only the variables that name places, since the account's others may be secrets.
    const places = Object.entries(this.env).filter(([name]) => /^(\w*PATH|(\w+_)?(HOME|ROOT|DIR))$/.test(name));
    const own = [...places, ...Object.entries(extra)].map(([name, value]) => `${name}=${shellQuote(value)}`);
    const start = ["exec", ...this.mounts.prefix(), "bash"].map(shellQuote).join(" ");
    const lines = [
      "#!/usr/bin/env bash",
      `ulimit -S -x ${this.marks.shell} 2>/dev/null`,
      `export SKYLIFT_PROCESS_MARK=${this.marks.shell} ${own.join(" ")}`,
      "unset VIRTUAL_ENV CONDA_PREFIX CONDA_SHLVL",
      `[ $# -gt 0 ] || ${start} --rcfile "$SKYLIFT_NODE_DIR/lib/shellrc.sh" -i`,
      `${start} --norc -c '. "$SKYLIFT_NODE_DIR/lib/prelude.sh"; eval "$1"' bash "$1"`,
    ];
    return this.writeScript("shell", `${lines.join("\n")}\n`);
  }

  /** Replaces by renaming, because a running bash reads its script as it goes. */
  private writeScript(name: string, text: string): string {
    const file = this.path("lib", name);
    if (unlessMissing(() => readFileSync(file, "utf8")) === text) return file;
    replaceFile(file, text, { mode: 0o755 });
    return file;
  }

  private makeHome(): void {
    const draft = `${this.home}.new`;
    mkdirSync(join(draft, "sky_workdir"), { recursive: true });
    writeFileSync(join(draft, ".bashrc"), "");
    const place = (path: string): string => {
      mkdirSync(dirname(join(draft, path)), { recursive: true });
      return join(draft, path);
    };
    for (const path of copiedSettings) {
      if (existsSync(join(this.accountHome, path))) copyFileSync(join(this.accountHome, path), place(path));
    }
    for (const path of sharedCaches) {
      try {
        mkdirSync(join(this.accountHome, path), { recursive: true });
        symlinkSync(join(this.accountHome, path), place(path));
      } catch {
        // With a read-only account home, the cluster keeps caches of its own.
      }
    }
    renameSync(draft, this.home);
  }
}

function ignoreExisting(create: () => void): void {
  try {
    create();
  } catch (error) {
    if (errnoOf(error) !== "EEXIST") throw error;
  }
}
