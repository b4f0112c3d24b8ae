import { type ChildProcess, execFileSync, spawn, spawnSync } from "node:child_process";
import { chmodSync, mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { stringify } from "yaml";
import type { ClusterInfo, JobInfo, ManagedTaskInfo, ServerInfo, SweepInfo } from "../../src/sdk/index.js";

export interface Result {
  code: number | null;
  stdout: string;
  stderr: string;
  bytes: Buffer;
}

export interface Running {
  child: ChildProcess;
  stdout(): string;
  stderr(): string;
  done: Promise<Result>;
}

export interface LabOptions {
  /** Put before every command, such as one that enters a namespace. */
  prefix?: string[];
  cli?: string;
  env?: Record<string, string | undefined>;
  config?: object;
}

/** An installation of its own, with a user's home and a project folder, driven through the real CLI. */
export class Lab {
  readonly root = realpathSync(mkdtempSync(join(tmpdir(), "skylift-test-")));
  readonly userHome = join(this.root, "user");
  readonly project = join(this.root, "project");
  readonly home: string;
  readonly env: Record<string, string | undefined>;
  /** Set by any `jobs` or `sweep` command. */
  hasManaged = false;
  private readonly prefix: string[];
  private readonly cli: string;

  constructor({ prefix = [], cli = resolve("dist/cli.cjs"), env, config }: LabOptions = {}) {
    for (const folder of [this.userHome, this.project, join(this.root, "bin")]) mkdirSync(folder);
    this.home = env?.SKYLIFT_HOME ?? join(this.root, "state");
    [this.prefix, this.cli] = [prefix, cli];
    const { NODE_EXTRA_CA_CERTS: _, ...inherited } = process.env;
    const PATH = `${this.root}/bin:${process.env.PATH}`;
    // A version manager would look for its Python under the lab's home.
    const PYENV_ROOT = process.env.PYENV_ROOT ?? `${process.env.HOME}/.pyenv`;
    this.env = { ...inherited, PATH, PYENV_ROOT, HOME: this.userHome, SKYLIFT_HOME: this.home, ...env };
    this.fakeGpus([]);
    if (config) this.write({ [join(this.home, "config.yaml")]: stringify(config) });
  }

  /** Paths start at the project folder. */
  write(files: Record<string, string | Uint8Array>, mode = 0o644): void {
    for (const [path, content] of Object.entries(files)) {
      mkdirSync(dirname(this.path(path)), { recursive: true });
      writeFileSync(this.path(path), content);
      chmodSync(this.path(path), mode);
    }
  }

  path(path: string): string {
    return resolve(this.project, path);
  }

  read(path: string): string {
    return readFileSync(this.path(path), "utf8");
  }

  /** Writes a task file outside the project, and gives its path. */
  task(...documents: object[]): string {
    const file = join(mkdtempSync(join(this.root, "task-")), "task.yaml");
    chmodSync(dirname(file), 0o755);
    this.write({ [file]: documents.map((fields) => stringify(fields, { version: "1.1" })).join("---\n") });
    return file;
  }

  fakeGpus(products: string[]): void {
    this.write({ [join(this.root, "bin/nvidia-smi")]: nvidiaSmi(products) }, 0o755);
  }

  start(args: string[], { env, input }: { env?: Record<string, string>; input?: string } = {}): Running {
    this.hasManaged ||= args[0] === "jobs" || args[0] === "sweep";
    return this.spawn([process.execPath, this.cli, ...args], { env, input });
  }

  /** Starts any program where the lab's commands run. */
  spawn(command: string[], { env, input }: { env?: Record<string, string>; input?: string } = {}): Running {
    const [file = "", ...rest] = [...this.prefix, ...command];
    const child = spawn(file, rest, { cwd: this.project, env: { ...this.env, ...env } });
    child.stdin.on("error", () => {}).end(input);
    const [out, err]: [Buffer[], Buffer[]] = [[], []];
    child.stdout.on("data", (chunk) => out.push(chunk));
    child.stderr.on("data", (chunk) => err.push(chunk));
    const [stdout, stderr] = [() => Buffer.concat(out).toString(), () => Buffer.concat(err).toString()];
    const done = new Promise<Result>((settle) =>
      child.on("close", (code) => settle({ code, stdout: stdout(), stderr: stderr(), bytes: Buffer.concat(out) })),
    );
    return { child, stdout, stderr, done };
  }

  run(...args: string[]): Promise<Result> {
    return this.start(args).done;
  }

  /** Gives the standard output of a command that must succeed. */
  async ok(...args: string[]): Promise<string> {
    const { code, stdout, stderr } = await this.run(...args);
    if (code !== 0) throw new Error(`skylift ${args.join(" ")} exited with ${code}:\n${stdout}${stderr}`);
    return stdout;
  }

  async json<T>(...args: string[]): Promise<T> {
    return JSON.parse(await this.ok(...args, "--json"));
  }

  clusters(...args: string[]): Promise<ClusterInfo[]> {
    return this.json("status", ...args);
  }

  /** Oldest first. */
  async jobs(cluster: string): Promise<JobInfo[]> {
    return (await this.json<JobInfo[]>("queue", cluster)).reverse();
  }

  async statuses(cluster: string): Promise<string[]> {
    return (await this.jobs(cluster)).map(({ status }) => status);
  }

  /** The files of the installation that hold `text`, not counting those in mounts. */
  filesHolding(text: string): string[] {
    const args = [this.home, "-xdev", "-type", "f", "-exec", "grep", "-lF", "--", text, "{}", "+"];
    return spawnSync("find", args, { encoding: "utf8" }).stdout.split("\n").filter(Boolean);
  }

  async serverPid(): Promise<number> {
    const { pid } = await this.json<ServerInfo>("server", "status");
    if (pid === null) throw new Error("No server is running");
    return pid;
  }

  async killServer(): Promise<void> {
    const pid = await this.serverPid();
    process.kill(pid, "SIGKILL");
    while (isAlive(pid)) await new Promise((wake) => setTimeout(wake, 5));
  }

  /** Oldest first. */
  async managed(): Promise<ManagedTaskInfo[]> {
    return (await this.json<ManagedTaskInfo[]>("jobs", "queue")).sort((a, b) => a.id - b.id);
  }

  /** They would otherwise answer the loss of their clusters by making new ones. */
  private async endManaged(): Promise<void> {
    for (const { name, ended_at } of await this.json<SweepInfo[]>("sweep", "status")) {
      if (ended_at === null) await this.run("sweep", "cancel", name);
    }
    await this.run("jobs", "cancel", "--all");
    await this.run("jobs", "pool", "down", "--all", "--yes");
  }

  async close(): Promise<void> {
    if (this.hasManaged) await this.endManaged();
    await this.run("down", "--all", "--purge", "--yes");
    await this.run("server", "stop");
    this.remove();
  }

  remove(): void {
    execFileSync("chmod", ["-R", "u+rwX", this.root]);
    rmSync(this.root, { recursive: true, force: true });
  }
}

export function nvidiaSmi(products: string[]): string {
  return `#!/bin/sh\n${products.map((product, index) => `echo '${index}, ${product}'\n`).join("")}`;
}

export const a100 = "NVIDIA A100-SXM4-40GB, 40960, 3";

function ps(...args: string[]): string {
  try {
    return execFileSync("ps", ["-ww", ...args], { encoding: "utf8" });
  } catch {
    return "";
  }
}

export function isAlive(pid: number): boolean {
  return /^[^Z]/.test(ps("-o", "stat=", "-p", String(pid)).trim());
}

export function rssMb(pid: number): number {
  return Number(ps("-o", "rss=", "-p", String(pid))) / 1024;
}

/** The living processes whose command line holds all of `texts`. */
export function processesWith(...texts: string[]): { pid: number; command: string }[] {
  return [...ps("-ax", "-o", "pid=,stat=,command=").matchAll(/^ *(\d+) +([^Z\s]\S*) +(.*)$/gm)]
    .map(([, pid, , command = ""]) => ({ pid: Number(pid), command }))
    .filter(({ command }) => texts.every((text) => command.includes(text)));
}

/** The agent of the node whose home folder is `nodeHome`. */
export function agentPid(nodeHome: string | null | undefined): number {
  const [agent] = processesWith("/runtime/agent-", dirname(nodeHome ?? "/nowhere/home"));
  if (!agent) throw new Error(`No agent is running for ${nodeHome}`);
  return agent.pid;
}
