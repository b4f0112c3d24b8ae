import { spawn } from "node:child_process";
import type { Readable } from "node:stream";
import { program } from "./programs.js";

const timeoutMs = 10_000;
const end = "\0END";

/**
 * The environment that the account has when its owner logs in, which is where labs set up CUDA and
 * conda. Undefined if the rc files never get to the end, as when they start another shell.
 * `mark` is put on whatever they leave running.
 */
export function loginEnvironment(mark: number): Promise<NodeJS.ProcessEnv | undefined> {
  const shell = /\/(bash|zsh)$/.test(process.env.SHELL ?? "") ? (process.env.SHELL as string) : program("bash");
  const child = spawn(shell, ["-l", "-i", "-c", "{ command env -0 && printf END; } >&3"], {
    env: { ...process.env, SKYLIFT_PROCESS_MARK: String(mark), HISTFILE: "/dev/null" },
    detached: true,
    stdio: ["ignore", "ignore", "ignore", "pipe"],
  });
  const output = child.stdio[3] as Readable;
  return new Promise((resolve) => {
    let text = "";
    const finish = (): void => {
      clearTimeout(timer);
      child.kill("SIGKILL");
      output.destroy();
      const pairs = text.split("\0").flatMap((pair) => (/^\w+=/.test(pair) ? [pair.split(/=(.*)/s, 2)] : []));
      resolve(text.endsWith(end) ? Object.fromEntries(pairs) : undefined);
    };
    const timer = setTimeout(finish, timeoutMs);
    output.setEncoding("utf8").on("data", (chunk: string) => {
      text += chunk;
      if (text.endsWith(end)) finish();
    });
    child.on("error", finish).on("close", finish);
  });
}
