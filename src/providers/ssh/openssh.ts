import { execFile, spawn } from "node:child_process";
import { errnoOf, SkyliftError } from "../../base/errors.js";
import { shellQuote } from "../../base/shell.js";
import { lastLine, Shell } from "../shell.js";
import type { Host } from "./hosts.js";

/** A host's settings as `ssh -G` resolves them, under lower-case keys. */
export type Settings = Map<string, string[]>;

const defaultConnectSeconds = 10;

/** Options on the command line win over any `Host *` block. */
export function hostArgs({ name, user, port, identityFile, configFile }: Host): string[] {
  const options = { "-F": configFile, "-l": user, "-p": port, "-i": identityFile };
  return [
    ...Object.entries(options).flatMap(([flag, value]) => (value === undefined ? [] : [flag, String(value)])),
    "--",
    name,
  ];
}

export function resolveSettings(host: Host): Promise<Settings> {
  return new Promise((resolve, reject) => {
    execFile("ssh", ["-G", ...hostArgs(host)], { timeout: 20_000 }, (error, output, stderr) => {
      if (error) return reject(new SkyliftError("unreachable", explainFailure(host, stderr, error)));
      const settings: Settings = new Map();
      for (const [, key = "", value = ""] of output.matchAll(/^(\S+) (.*)$/gm)) {
        settings.set(key, [...(settings.get(key) ?? []), value]);
      }
      resolve(settings);
    });
  });
}

/** Logs in with the user's own OpenSSH, so their jump hosts, agent and known hosts all apply. */
export function openShell(host: Host, settings: Settings): Shell {
  const isUnset = (key: string): boolean => ["0", "none", undefined].includes(settings.get(key)?.[0]);
  const connectTimeout = host.connectTimeoutSeconds ?? (isUnset("connecttimeout") ? defaultConnectSeconds : undefined);
  const options = [
    ...["BatchMode=yes", "RemoteCommand=none", "ClearAllForwardings=yes", "PermitLocalCommand=no", "ForwardX11=no"],
    // A master of the user's is used, but this connection never becomes one that would outlive the server.
    "ControlMaster=no",
    ...(connectTimeout === undefined ? [] : [`ConnectTimeout=${Math.ceil(connectTimeout)}`]),
    ...(isUnset("serveraliveinterval") ? ["ServerAliveInterval=5", "ServerAliveCountMax=3"] : []),
  ];
  // "exec sh" means the same to every login shell.
  const child = spawn("ssh", ["-T", ...options.flatMap((option) => ["-o", option]), ...hostArgs(host), "exec sh"], {
    cwd: "/",
  });
  return new Shell(child, (stderr, error) => explainFailure(host, stderr, error));
}

/** OpenSSH exits with 255 whatever went wrong, so only its words tell. They choose the advice, never the behaviour. */
function explainFailure(host: Host, stderr: string, error?: Error): string {
  if (errnoOf(error) === "ENOENT") return "there is no ssh command on this machine. Install the OpenSSH client.";
  const command = ["ssh", ...hostArgs(host).filter((word) => word !== "--")].map(shellQuote).join(" ");
  if (/HOST IDENTIFICATION HAS CHANGED|Host key for .* has changed/.test(stderr)) {
    return `its host key has changed. If you know why, remove the old one as \`${command}\` tells you.`;
  }
  if (/Host key verification failed/.test(stderr)) {
    return `its host key is not known. Run \`${command}\` once, and check and accept the key.`;
  }
  if (/Permission denied \(/.test(stderr)) {
    return `it refused the login. \`${command}\` must work without a prompt: add your key there, or load it with ssh-add.`;
  }
  return `${
    lastLine(stderr)
      .replace(/^ssh: /, "")
      .replace(/\.$/, "") || "the connection closed"
  }. Check that \`${command}\` works.`;
}
