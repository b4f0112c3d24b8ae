import { SkyliftError } from "../base/errors.js";

const escapes: Record<string, string> = { n: "\n", r: "\r", t: "\t", '"': '"', "'": "'", "\\": "\\" };

/**
 * Reads dotenv text as SkyPilot's python-dotenv does, except that a line it cannot read is an
 * error, not a lost variable. `${NAME}` is an earlier line's value, or else the caller's.
 */
export function parseEnvFile(text: string, file: string, outer: NodeJS.ProcessEnv): Record<string, string> {
  const values = new Map<string, string>();
  let at = 0;
  const take = (pattern: RegExp): RegExpExecArray | null => {
    pattern.lastIndex = at;
    const match = pattern.exec(text);
    if (match) at = pattern.lastIndex;
    return match;
  };
  // The line itself is never quoted, since it may hold a secret.
  const fail = (reason: string): never => {
    const lines = text.slice(0, at).split("\n");
    throw new SkyliftError("invalid", `${file}:${lines.length}:${(lines.at(-1)?.length ?? 0) + 1}: ${reason}`);
  };
  const expand = (value: string): string =>
    value.replace(
      /\$\{(\w+)(?::-([^}]*))?\}/g,
      (_, name: string, fallback = "") => values.get(name) ?? outer[name] ?? fallback,
    );

  for (;;) {
    while (take(/\s+|#.*/y));
    if (at === text.length) return Object.fromEntries(values);
    const name =
      take(/(?:export[^\S\n]+)?([a-zA-Z_]\w*)[^\S\n]*=/y)?.[1] ??
      fail('Expected NAME=value. A name holds letters, digits and "_".');
    const quote = take(/[^\S\n]*(?=(["']))/y)?.[1];
    if (quote === undefined) {
      values.set(name, expand((take(/[^\n]*/y)?.[0] ?? "").replace(/\s#.*/, "").trim()));
      continue;
    }
    const quoted =
      take(quote === '"' ? /"((?:\\.|[^"\\])*)"/sy : /'((?:\\.|[^'\\])*)'/sy)?.[1] ??
      fail(`The value of ${name} has no closing quote. Add it.`);
    if (!take(/[^\S\n]*(?:#.*)?(?:\n|$)/y)) {
      fail(`Text follows the quoted value of ${name}. Move it inside the quotes.`);
    }
    const unescaped = quoted.replace(
      quote === '"' ? /\\(.)/g : /\\(['\\])/g,
      (whole, char: string) => escapes[char] ?? whole,
    );
    values.set(name, quote === '"' ? expand(unescaped) : unescaped);
  }
}
