import { existsSync, readFileSync } from "node:fs";
import ignore from "ignore";
import { unlessMissing } from "../base/errors.js";
import { decodeText, EncodingError } from "../base/text-file.js";
import type { RawPath } from "../protocol/sync.js";
import { onDisk, toText } from "./raw-path.js";
import type { Filter } from "./source.js";

const secretNames =
  /^(\.env(\.(local|production|development|.*\.local))?|.*\.(pem|key)|id_(rsa|ed25519)(\..*)?|credentials\.json|\.aws|\.ssh|\.netrc|\.git-credentials)$/is;
const maxListed = 20;

/** Leaves out what the folder's ignore files name, and files that usually hold secrets. */
export class UploadFilter implements Filter {
  /** The first few secret files that were left out, and how many there were. */
  readonly heldBack = { paths: [] as string[], count: 0 };
  private readonly rules = ignore({ ignoreCase: false, allowRelativePaths: true });
  private readonly ruleFile: string;
  private hasRules = false;
  /** A folder such as ~/.ssh that is itself the source was named on purpose, with all in it. */
  private readonly keepsSecrets: boolean;

  /** `excluded` is a folder never to send, wherever it lies below `root`. */
  constructor(
    private readonly root: RawPath,
    private readonly excluded?: RawPath,
  ) {
    this.keepsSecrets = secretNames.test(root.slice(root.lastIndexOf("/") + 1));
    this.ruleFile = existsSync(onDisk(root, ".skyignore")) ? ".skyignore" : ".gitignore";
    if (this.ruleFile === ".gitignore") this.load("", ".git/info/exclude");
  }

  enter(folder: RawPath, names: string[]): void {
    if (names.includes(this.ruleFile)) this.load(folder, folder === "" ? this.ruleFile : `${folder}/${this.ruleFile}`);
  }

  admits(path: RawPath, name: string, isFolder: boolean): boolean {
    if (isFolder && `${this.root}/${path}` === this.excluded) return false;
    // Git's rules never apply to its own folder's contents.
    const tested = this.hasRules && !(this.ruleFile === ".gitignore" && /(^|\/)\.git(\/|$)/.test(path));
    const verdict = tested ? this.rules.test(toText(path) + (isFolder ? "/" : "")) : undefined;
    if (verdict?.ignored) return false;
    if (this.keepsSecrets || !secretNames.test(name)) return true;
    if (verdict?.unignored && this.ruleFile === ".skyignore" && this.namedExplicitly.test(toText(path)).unignored)
      return true;
    if (this.heldBack.count++ < maxListed) this.heldBack.paths.push(toText(path));
    return false;
  }

  /** The `!` rules that spell out a secret's name or ending, unlike `!*` or `!src/**`. */
  private readonly namedExplicitly = ignore({ ignoreCase: false, allowRelativePaths: true });

  private load(folder: RawPath, file: RawPath): void {
    const bytes = unlessMissing(() => readFileSync(onDisk(this.root, file)));
    for (const line of bytes ? decodeRules(bytes).split("\n") : []) {
      if (line.trim() === "" || line.startsWith("#")) continue;
      const rule = rebase(line, toText(folder));
      this.rules.add(rule);
      this.hasRules = true;
      if (rule.startsWith("!") && secretNames.test(/([^/!]*)\/?$/.exec(rule.trim())?.[1] ?? ""))
        this.namedExplicitly.add(rule);
    }
  }
}

/** Like git, accepts any bytes: a comment in a legacy code page must not stop a launch. */
function decodeRules(bytes: Buffer): string {
  try {
    return decodeText(bytes, "");
  } catch (error) {
    if (!(error instanceof EncodingError)) throw error;
    return bytes.toString("latin1").replaceAll("\r\n", "\n");
  }
}

/** Rewrites a nested file's rule to start at the root. In one list the last match wins, which is git's precedence. */
function rebase(rule: string, folder: string): string {
  if (folder === "") return rule;
  const negation = rule.startsWith("!") ? "!" : "";
  const pattern = rule.slice(negation.length);
  const anchored = pattern.trimEnd().slice(0, -1).includes("/");
  return `${negation}/${folder.replace(/[\\*?[\]]/g, "\\$&")}/${anchored ? pattern.replace(/^\//, "") : `**/${pattern}`}`;
}
