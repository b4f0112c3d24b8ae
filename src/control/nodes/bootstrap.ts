import { createHash } from "node:crypto";
import { createReadStream, statSync } from "node:fs";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { SkyliftError } from "../../base/errors.js";
import { shellQuote } from "../../base/shell.js";
import { Channel } from "../../protocol/channel.js";
import type { Connection } from "../../providers/provider.js";
import type { Shell } from "../../providers/shell.js";
import type { Context } from "../context.js";
import { digestOf, type Runtimes } from "./runtime.js";

const replyTimeoutMs = 60_000;
const uploadTimeoutMs = 600_000;
// A small young generation keeps the agent's memory low.
const agentFlags = "--expose-gc --max-semi-space-size=2";

/** Starts the agent if all that it needs is there, and otherwise replies with what is missing. */
function startScript({ baseDir, nodeProgram, readsProfile }: Connection, nodeId: string, agentName: string): string {
  return `base=${baseDir === undefined ? '"$HOME/.skylift"' : shellQuote(baseDir)}
dir=$base/nodes/${shellQuote(nodeId)} node=${shellQuote(nodeProgram ?? "")}
[ -n "$node" ] || for program in "$(command -v node)" "$base"/runtime/node-*; do
  case $("$program" --version 2>/dev/null </dev/null) in v[2-9][0-9].*) node=$program; break;; esac
done
if ! said=$(umask 077; mkdir -p "$dir" "$base/runtime" 2>&1 && : 2>&1 >>"$dir/agent.log"); then reply failed "$said"
elif [ -z "$node" ]; then reply no-node "$(uname -m)"
elif [ ! -f "$base/runtime/${agentName}" ]; then reply no-agent
else
  reply started
  cd / && "$node" ${agentFlags} "$base/runtime/${agentName}" "$(cd "$dir" && pwd -P)" ${readsProfile ? "--profile" : ""} 3<&0 4>&1 </dev/null >"$dir/agent.log" 2>&1
  grep Error "$dir/agent.log" >&2
  exit
fi`;
}

/** The file gets its name only when it is whole, so a cut upload is never used. */
async function upload(shell: Shell, name: string, size: number, content: Readable): Promise<void> {
  const script = `part=$base/runtime/.part-$$
reply reading
said=$(head -c ${size} | { cat 2>&1 >"$part" || cat >/dev/null; })
if [ $(wc -c <"$part") = ${size} ] && chmod 700 "$part" && mv -f "$part" "$base/runtime/${name}"; then reply stored; else rm -f "$part"; reply "$said"; fi`;
  await shell.ask(script, replyTimeoutMs);
  // A broken stream shows in the reply, with the reason.
  await pipeline(content, shell.input, { end: false }).catch(() => {});
  const reply = await shell.nextReply(uploadTimeoutMs);
  if (reply !== "stored") throw cannotWrite(reply);
}

function cannotWrite(said: string): SkyliftError {
  return new SkyliftError(
    "invalid",
    `Skylift cannot write its files there (${said}). Check the disk's free space and the folder's permissions.`,
  );
}

/** The way from a provider's shell to a running agent. `agentCode` is this build's agent. */
export function agentStarter(agentCode: Buffer, runtimes: Runtimes, home: string): Context["startAgent"] {
  const agentName = `agent-${createHash("sha256").update(agentCode).digest("hex").slice(0, 16)}.cjs`;

  async function start(connection: Connection, nodeId: string): Promise<void> {
    const { shell } = connection;
    let candidates: AsyncGenerator<string> | undefined;
    for (;;) {
      const [, reply, detail = ""] =
        /^(\S*) ?(.*)$/s.exec(await shell.ask(startScript(connection, nodeId, agentName), replyTimeoutMs)) ?? [];
      if (reply === "started") return;
      if (reply === "no-agent") await upload(shell, agentName, agentCode.length, Readable.from([agentCode]));
      else if (reply === "no-node") {
        candidates ??= runtimes.candidates(detail);
        const { value: file } = await candidates.next();
        if (!file) {
          throw new SkyliftError(
            "invalid",
            "it has no Node.js 20 or later, and the one that Skylift sent needs glibc 2.28. Install one there.",
          );
        }
        const name = `node-${(await digestOf(file, "sha256")).toString("hex").slice(0, 16)}`;
        await upload(shell, name, statSync(file).size, createReadStream(file));
      } else throw cannotWrite(detail);
    }
  }

  return async (provider, node, handlers) => {
    if (!node.machine) throw new SkyliftError("unreachable", "it has not been created");
    const connection = await provider.connect(node.machine);
    const { shell } = connection;
    try {
      await start(connection, node.id);
    } catch (error) {
      shell.close();
      throw error;
    }
    const { input, output } = shell.handOver();
    const agent: Awaited<ReturnType<Context["startAgent"]>>["agent"] = new Channel(input, output, handlers, home);
    void shell.ended.then(({ message }) => agent.close(message));
    const ended = agent.closed.then(async () => {
      // The shell gets a moment to say why.
      const timer = setTimeout(() => shell.close(), 100);
      const { message } = await shell.ended;
      clearTimeout(timer);
      return message;
    });
    return { agent, ended };
  };
}
