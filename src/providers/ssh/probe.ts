import { SkyliftError } from "../../base/errors.js";
import type { Gpu } from "../../plan/offer.js";
import { nvidiaSmiArgs, parseGpus } from "../gpus.js";
import type { Shell } from "../shell.js";

const probeTimeoutMs = 60_000;

const script = `reply "system $(uname -s)
cpus $(unset OMP_NUM_THREADS OMP_THREAD_LIMIT; nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
$(grep MemTotal /proc/meminfo 2>/dev/null)
connection $SSH_CONNECTION
addresses $(hostname -I 2>/dev/null)
bash $(command -v bash)
$(nvidia-smi ${nvidiaSmiArgs.join(" ")} 2>/dev/null </dev/null)"`;

export async function probe(shell: Shell): Promise<{ cpus: number; memoryGb: number; gpus: Gpu[]; ip: string }> {
  const output = await shell.ask(script, probeTimeoutMs);
  const words = (label: string): string[] => new RegExp(`^${label} +(.*)$`, "m").exec(output)?.[1]?.match(/\S+/g) ?? [];
  if (words("system")[0] !== "Linux") {
    throw new SkyliftError("invalid", `it runs ${words("system")[0]}, and SSH hosts must run Linux.`);
  }
  if (words("bash").length === 0) {
    throw new SkyliftError("invalid", "it has no bash, which task scripts need. Install it.");
  }
  // The address that it was reached at is the best guess at one that its peers reach, unless that was a tunnel's end.
  const addresses = [...words("connection").slice(2, 3), ...words("addresses")];
  return {
    cpus: Number(words("cpus")[0]) || 1,
    memoryGb: Math.ceil(Number(words("MemTotal:")[0] ?? 0) / 1024 ** 2),
    gpus: parseGpus(output),
    ip: addresses.find((address) => !/^(127\.|::1$|UNKNOWN)/.test(address)) ?? "127.0.0.1",
  };
}
