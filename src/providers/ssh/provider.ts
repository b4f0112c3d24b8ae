import { join } from "node:path";
import { messageOf, SkyliftError } from "../../base/errors.js";
import { expandTilde } from "../../base/home.js";
import { shellQuote } from "../../base/shell.js";
import { didYouMean } from "../../base/suggest.js";
import type { Offer } from "../../plan/offer.js";
import type { Config } from "../../task/config.js";
import type { Infra } from "../../task/infra.js";
import type { Connection, Listing, Machine, Provider } from "../provider.js";
import type { Shell } from "../shell.js";
import { sshEntry } from "./entry.js";
import { groupsFileName, type Host, parseHost, readGroups } from "./hosts.js";
import { hostArgs, openShell, resolveSettings } from "./openssh.js";
import { probe } from "./probe.js";

interface Details {
  host: Host;
  ip: string;
}

// A login is the slowest step of a launch, so the probe's is kept a moment for the agent to use.
const spareMs = 2000;
const maxParallelProbes = 32;

/** Machines that the user's `ssh` already reaches. */
export class SshProvider implements Provider {
  readonly name = "ssh";
  readonly honours = [];
  private readonly spares = new Map<string, Shell>();

  constructor(private readonly home: string) {}

  check(config: Config): string | undefined {
    if (this.groups(config).size > 0) return undefined;
    return `Name any host that ssh reaches with --infra ssh/HOST, or list host groups in ${join(this.home, groupsFileName)}.`;
  }

  async offers({ region, zone }: Infra, config: Config): Promise<Listing> {
    if (zone !== undefined) throw new SkyliftError("invalid", "ssh has no zones. Write ssh/HOST or ssh/GROUP.");
    const groups = this.groups(config);
    if (region === undefined && groups.size === 0) {
      throw new SkyliftError("invalid", `No SSH hosts are set up. ${this.check(config)}`);
    }
    if (region !== undefined && !groups.has(region) && readGroups(this.home).has(region)) {
      throw new SkyliftError(
        "invalid",
        `The host group ${region} is not among the config's ssh.allowed_node_pools. Add it there.`,
      );
    }
    const chosen = region === undefined ? [...groups] : [[region, groups.get(region) ?? [parseHost(region)]] as const];
    const shared = {
      configFile: config.ssh?.config_file && expandTilde(config.ssh.config_file),
      connectTimeoutSeconds: config.provision?.ssh_timeout,
    };
    const hosts = chosen.flatMap(([group, members]) =>
      members.map((host) => ({ infra: `ssh/${group}`, host: { ...host, ...shared } })),
    );
    const hint = region === undefined || groups.has(region) ? "" : ` ${didYouMean(region, groups.keys(), "")}`;
    const listing: Listing = { offers: [], unreachable: [] };
    for (let start = 0; start < hosts.length; start += maxParallelProbes) {
      const results = await Promise.all(
        hosts.slice(start, start + maxParallelProbes).map(({ infra, host }) =>
          this.inspect(infra, host).catch((error) => ({
            infra,
            host: host.name,
            reason: (messageOf(error) + hint).trim(),
          })),
        ),
      );
      for (const result of results) "reason" in result ? listing.unreachable.push(result) : listing.offers.push(result);
    }
    return listing;
  }

  async create(offer: Offer, { alias }: { alias: string }): Promise<Machine> {
    const { host, ip } = offer.details as Details;
    const [settings, namesake] = await Promise.all([
      resolveSettings(host),
      resolveSettings({ name: alias, configFile: host.configFile }),
    ]);
    // An entry must not take over a name that already leads somewhere.
    const nameIsTaken = alias === host.name || namesake.get("hostname")?.[0] !== alias.toLowerCase();
    return { ip, handle: host, sshEntry: nameIsTaken ? undefined : sshEntry(alias, settings) };
  }

  /** The machine is the user's, and the agent has cleared up after itself. */
  async destroy(): Promise<void> {}

  async connect({ handle }: Machine): Promise<Connection> {
    const host = handle as Host;
    const spare = this.spares.get(JSON.stringify(host));
    this.spares.delete(JSON.stringify(host));
    return { shell: spare?.isOpen ? spare : openShell(host, await resolveSettings(host)), readsProfile: true };
  }

  loginCommand({ handle }: Machine, command: string[], { tty }: { tty: boolean }): string[] {
    return [
      "ssh",
      tty ? "-t" : "-T",
      "-o",
      "RemoteCommand=none",
      ...hostArgs(handle as Host),
      command.map(shellQuote).join(" "),
    ];
  }

  private groups(config: Config): Map<string, Host[]> {
    const allowed = config.ssh?.allowed_node_pools;
    return new Map([...readGroups(this.home)].filter(([name]) => allowed?.includes(name) ?? true));
  }

  private async inspect(infra: string, host: Host): Promise<Offer> {
    const settings = await resolveSettings(host);
    const shell = openShell(host, settings);
    try {
      const { ip, ...size } = await probe(shell);
      this.keepSpare(JSON.stringify(host), shell);
      const machine = ["hostname", "port", "proxyjump", "proxycommand"]
        .flatMap((key) => settings.get(key) ?? [])
        .join(" ");
      const details: Details = { host, ip };
      return {
        provider: this.name,
        infra,
        host: host.name,
        machine,
        hourlyCost: 0,
        stackable: false,
        details,
        ...size,
      };
    } catch (error) {
      shell.close();
      throw error;
    }
  }

  private keepSpare(key: string, shell: Shell): void {
    this.spares.get(key)?.close();
    this.spares.set(key, shell);
    setTimeout(() => {
      if (this.spares.get(key) !== shell) return;
      this.spares.delete(key);
      shell.close();
    }, spareMs).unref();
  }
}
