import { execFile } from "node:child_process";
import { mkdirSync } from "node:fs";
import { errnoOf, SkyliftError } from "../base/errors.js";
import { shellQuote } from "../base/shell.js";

export interface GitAuth {
  token?: string;
  ssh_key_path?: string;
}

/** Moves a password or token out of a URL, so that it is kept and passed on as a secret. */
export function splitCredentials(url: string): { url: string; login?: string } {
  const [, scheme, login, rest] = /^(https?:\/\/)([^/]*)@(.*)$/is.exec(url) ?? [];
  return login === undefined
    ? { url }
    : { url: `${scheme}${rest}`, login: unescapeUrl(login.includes(":") ? login : `${login}:`) };
}

function unescapeUrl(text: string): string {
  return text.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
}

/** Checks a branch, tag or commit out into the empty `folder`. It happens here, so that nodes need neither credentials nor internet. */
export async function checkOut(
  source: { url: string; ref?: string },
  auth: GitAuth & { login?: string },
  folder: string,
  signal: AbortSignal,
): Promise<void> {
  const { url, ref = "HEAD" } = source;
  const env: NodeJS.ProcessEnv = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^GIT_(DIR|WORK_TREE|INDEX_FILE)$/.test(name)),
  );
  env.GIT_TERMINAL_PROMPT = "0";
  if (auth.ssh_key_path) {
    env.GIT_SSH_COMMAND = `ssh -o BatchMode=yes -o IdentitiesOnly=yes -i ${shellQuote(auth.ssh_key_path)}`;
  }
  const login = auth.login ?? (auth.token && `x-access-token:${auth.token}`);
  if (login && /^https?:/i.test(url)) {
    // In the environment, so that it is in no command line and not in the checkout. For this host only.
    const header = `Authorization: Basic ${Buffer.from(login).toString("base64")}`;
    Object.assign(env, {
      GIT_CONFIG_COUNT: "1",
      GIT_CONFIG_KEY_0: `http.${new URL(url).origin}/.extraHeader`,
      GIT_CONFIG_VALUE_0: header,
    });
  }
  const git = (...args: string[]): Promise<void> =>
    new Promise((resolve, reject) => {
      execFile("git", args, { cwd: folder, env, signal }, (error, _, stderr) => {
        if (!error) return resolve();
        const said = /^(?:fatal|error): (.*)$/m.exec(stderr)?.[1] ?? error.message;
        const cause =
          errnoOf(error) === "ENOENT"
            ? "git is not installed."
            : `${said}. Check the URL and the ref, and set GIT_TOKEN or GIT_SSH_KEY_PATH for a private repository.`;
        reject(new SkyliftError("invalid", `Cannot get ${ref} of ${url}: ${cause}`));
      });
    });

  mkdirSync(folder, { recursive: true });
  await git("init", "--quiet");
  await git("remote", "add", "--", "origin", url);
  let revision = "FETCH_HEAD";
  try {
    await git("fetch", "--quiet", "--depth=1", "--", "origin", ref);
  } catch (error) {
    // A server gives a commit by its full name at best.
    if (!/^[\da-f]{4,64}$/i.test(ref)) throw error;
    await git("fetch", "--quiet", "--tags", "origin");
    revision = ref;
  }
  await git("checkout", "--quiet", "--detach", `${revision}^{commit}`);
  await git("submodule", "update", "--quiet", "--init", "--recursive");
}
