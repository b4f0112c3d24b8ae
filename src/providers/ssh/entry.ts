import type { Settings } from "./openssh.js";

const copiedKeys = [
  ...[
    "HostName",
    "User",
    "Port",
    "IdentityFile",
    "IdentitiesOnly",
    "IdentityAgent",
    "CertificateFile",
    "ProxyJump",
    "ProxyCommand",
  ],
  ...["HostKeyAlias", "UserKnownHostsFile", "StrictHostKeyChecking", "ForwardAgent"],
];
const pathKeys = ["IdentityFile", "IdentityAgent", "CertificateFile", "User"];

/** An ssh_config block under the name `alias` that logs in exactly as `settings` do. */
export function sshEntry(alias: string, settings: Settings): string {
  const lines = copiedKeys.flatMap((key) =>
    (settings.get(key.toLowerCase()) ?? []).map((value) => {
      // %n is the name as typed, which is no longer the host's.
      const text = key === "ProxyCommand" ? value.replaceAll("%n", settings.get("host")?.[0] ?? "%h") : value;
      return `  ${key} ${pathKeys.includes(key) && /[\s"'#\\]/.test(text) ? `"${text.replace(/["\\]/g, "\\$&")}"` : text}`;
    }),
  );
  // Otherwise a `Host *` block could send it through a proxy that the host is exempt from.
  if (!settings.has("proxyjump") && !settings.has("proxycommand")) lines.push("  ProxyJump none");
  return `${[`Host ${alias}`, ...lines].join("\n")}\n`;
}
