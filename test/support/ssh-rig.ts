import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type LabOptions, nvidiaSmi } from "./lab.js";

export interface HostOptions {
  gpus?: string[];
  /** Programs that the host does not have. */
  hide?: string[];
  /** Logins are root's, with the host's own home. Only root may use FUSE on some machines. */
  asRoot?: boolean;
}

const sh = (file: string, ...args: string[]): string => execFileSync(file, args, { encoding: "utf8", stdio: "pipe" });

/**
 * Real sshd hosts h1, h2, … in network namespaces, each with an unprivileged account, and a hub
 * namespace for clients. Nothing in it has a route out. Needs root, iproute2 and OpenSSH.
 */
export class SshRig {
  readonly dir = mkdtempSync("/var/tmp/skylift-rig-");
  readonly configFile = join(this.dir, "config");
  private readonly tag = `sl${this.dir.slice(-6).toLowerCase()}`;
  private readonly hub = `${this.tag}-hub`;
  readonly inHub = ["nsenter", `--net=/run/netns/${this.hub}`];

  private constructor(private readonly hosts: HostOptions[]) {}

  static async start(hosts: HostOptions[]): Promise<SshRig> {
    if (process.getuid?.() !== 0) throw new Error("The SSH rig needs root");
    const rig = new SshRig(hosts);
    try {
      await rig.build();
    } catch (error) {
      await rig.stop();
      throw error;
    }
    return rig;
  }

  ip = (host: number): string => `10.77.0.${10 + host}`;
  user = (host: number): string => `${this.tag}${host}`;
  home = (host: number): string => join(this.dir, `home${host}`);

  private login = (host: number): string => (this.hosts[host - 1]?.asRoot ? "root" : this.user(host));

  /** Options for a lab whose commands run in the hub and know the hosts. */
  lab(config: object = {}): LabOptions {
    return { prefix: this.inHub, config: { ssh: { config_file: this.configFile }, ...config } };
  }

  /** Options for a lab whose commands run as a host's account, with a copy of Skylift that it can read. */
  unprivilegedLab(host: number): LabOptions {
    const copy = join(this.dir, "skylift");
    for (const part of ["dist", "node_modules/@photostructure", "node_modules/node-gyp-build"]) {
      if (!existsSync(join(copy, part))) cpSync(part, join(copy, part), { recursive: true });
    }
    const user = this.user(host);
    const prefix = [...this.inHub, "setpriv", `--reuid=${user}`, `--regid=${user}`, "--clear-groups"];
    return { prefix, cli: join(copy, "dist/cli.cjs"), env: { PATH: "/usr/bin:/bin" } };
  }

  ssh(...args: string[]): string {
    const [file = "", ...rest] = [...this.inHub, "ssh", "-F", this.configFile, ...args];
    return sh(file, ...rest);
  }

  /** Pulls the host's cable. What runs there runs on. */
  cut(host: number): void {
    sh("ip", "-n", this.hub, "link", "set", `v${host}`, "nomaster");
  }

  heal(host: number): void {
    sh("ip", "-n", this.hub, "link", "set", `v${host}`, "master", "br0");
  }

  /** Kills everything on the host, and starts its sshd again. Gives the time from which it answers. */
  reboot(host: number): Promise<number> {
    this.killAll(`${this.tag}-${host}`);
    return this.startSshd(host);
  }

  /** The command lines of what the host's account is running. */
  processes(host: number): string[] {
    const lines = sh("ps", "-axww", "-o", "user:32=,stat=,command=").split("\n");
    return lines.flatMap((line) => new RegExp(`^${this.user(host)} +[^Z\\s]\\S* +(.*)`).exec(line)?.[1] ?? []);
  }

  /** All that runs in the hub and on the hosts. */
  pids(): number[] {
    return this.namespaces().flatMap((name) => sh("ip", "netns", "pids", name).match(/\d+/g)?.map(Number) ?? []);
  }

  async stop(): Promise<void> {
    const attempt = (...command: [string, ...string[]]): void => {
      try {
        sh(...command);
      } catch {
        // It was never made.
      }
    };
    for (const name of this.namespaces()) {
      if (!existsSync(`/run/netns/${name}`)) continue;
      this.killAll(name);
      attempt("ip", "netns", "del", name);
    }
    await sleep(200);
    for (const index of this.hosts.keys()) attempt("userdel", "--force", this.user(index + 1));
    rmSync(this.dir, { recursive: true, force: true });
  }

  private namespaces(): string[] {
    return [this.hub, ...this.hosts.map((_, index) => `${this.tag}-${index + 1}`)];
  }

  private killAll(namespace: string): void {
    // All stop before any dies, as in a power cut, so that none sees another's end.
    for (const signal of ["SIGSTOP", "SIGSTOP", "SIGKILL"]) {
      for (const pid of sh("ip", "netns", "pids", namespace).match(/\d+/g) ?? []) {
        try {
          process.kill(Number(pid), signal);
        } catch {
          // It ended by itself.
        }
      }
    }
  }

  private async build(): Promise<void> {
    const { dir, hub } = this;
    chmodSync(dir, 0o755);
    mkdirSync("/run/sshd", { recursive: true });
    for (const key of ["id", "hostkey"]) sh("ssh-keygen", "-qt", "ed25519", "-N", "", "-f", join(dir, key));
    writeFileSync(join(dir, "known"), `* ${readFileSync(join(dir, "hostkey.pub"))}`);
    const blocks = this.hosts.map(
      (_, at) => `Host h${at + 1}\n HostName ${this.ip(at + 1)}\n User ${this.login(at + 1)}\n`,
    );
    const shared = [`IdentityFile ${dir}/id`, `UserKnownHostsFile ${dir}/known`, "BatchMode yes", "ConnectTimeout 5"];
    const keepAlive = ["ServerAliveInterval 1", "ServerAliveCountMax 4"];
    writeFileSync(this.configFile, `${blocks.join("")}Host *\n ${[...shared, ...keepAlive].join("\n ")}\n`);

    const ip = (namespace: string, line: string): string => sh("ip", "-n", namespace, ...line.split(" "));
    sh("ip", "netns", "add", hub);
    for (const line of ["link set lo up", "link add br0 up type bridge", "addr add 10.77.0.1/24 dev br0"]) {
      ip(hub, line);
    }
    for (const [index, { gpus = [] }] of this.hosts.entries()) {
      const [host, namespace] = [index + 1, `${this.tag}-${index + 1}`];
      sh("ip", "netns", "add", namespace);
      ip(hub, `link add v${host} type veth peer name eth0 netns ${namespace}`);
      ip(hub, `link set v${host} master br0 up`);
      for (const line of ["link set lo up", `addr add ${this.ip(host)}/24 dev eth0`, "link set eth0 up"]) {
        ip(namespace, line);
      }
      sh("useradd", "-m", "-d", this.home(host), "-s", "/bin/bash", "-p", "*", this.user(host));
      // The hosts share a file system, so a file that was never copied must not be readable.
      chmodSync(this.home(host), 0o700);
      mkdirSync(join(dir, `bin${host}`));
      writeFileSync(join(dir, `bin${host}/nvidia-smi`), nvidiaSmi(gpus), { mode: 0o755 });
      await this.startSshd(host);
    }
  }

  private async startSshd(host: number): Promise<number> {
    const { dir } = this;
    const options = [
      ...[`PidFile=${dir}/h${host}.pid`, `AuthorizedKeysFile=${dir}/id.pub`, `AllowUsers=${this.login(host)}`],
      ...(this.hosts[host - 1]?.asRoot ? [`SetEnv=HOME=${this.home(host)}`] : []),
      ...["StrictModes=no", "UsePAM=no", "MaxStartups=100", "ClientAliveInterval=5"],
    ];
    // `ip netns exec` gives it mounts of its own, in which programs are added and hidden.
    const script = `mount --bind "$1" /usr/local/bin
      for name in $2; do for file in /usr/bin/$name; do [ ! -e "$file" ] || mount --bind /dev/null "$file"; done; done
      shift 2; exec /usr/sbin/sshd "$@"`;
    const sshd = [
      "-f",
      "/dev/null",
      "-h",
      `${dir}/hostkey`,
      "-E",
      `${dir}/h${host}.log`,
      ...options.flatMap((option) => ["-o", option]),
    ];
    const hidden = this.hosts[host - 1]?.hide?.join(" ") ?? "";
    for (let tries = 0; ; tries++) {
      sh("ip", "netns", "exec", `${this.tag}-${host}`, "sh", "-c", script, "sh", `${dir}/bin${host}`, hidden, ...sshd);
      const startedAt = Date.now();
      await sleep(100);
      if (sh("ip", "netns", "exec", `${this.tag}-${host}`, "ss", "-Hltn").includes(":22")) return startedAt;
      if (tries === 50) throw new Error(`sshd does not start: ${readFileSync(`${dir}/h${host}.log`)}`);
    }
  }
}
