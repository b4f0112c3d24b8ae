import { existsSync, readFileSync } from "node:fs";
import ignore from "ignore";
import { unlessMissing } from "../base/errors.js";
import { decodeText, EncodingError } from "../base/text-file.js";
import type { RawPath } from "../protocol/sync.js";
import { onDisk, parentOf, toText } from "./raw-path.js";
import type { Filter } from "./source.js";

const secretNames =
  /^(\.env(\.(local|production|development|.*\.local))?|.*\.(pem|key)|id_(rsa|ed25519)(\..*)?|credentials\.json|\.aws|\.ssh|\.netrc|\.git-credentials)$/is;
const maxListed = 20;
const noRules = () => ignore({ ignoreCase: false, allowRelativePaths: true });

/** Leaves out what the folder's ignore files name, and files that usually hold secrets. */
export class UploadFilter implements Filter {
  /** The first few secret files that were left out, and how many there were. */
  readonly heldBack = { paths: [] as string[], count: 0 };
  private rules = noRules();
  private readonly ruleFile: string;
  private hasRules = false;
  /** A folder such as ~/.ssh that is itself the source was named on purpose, with all in it. */
  private readonly keepsSecrets: boolean;

  /** From the top of the repository to `root`, with a slash after it, if the repository's rules apply. */
  private prefix = "";

  /** `excluded` is a folder never to send, wherever it lies below `root`. */
  constructor(
    private readonly root: RawPath,
    private readonly excluded?: RawPath,
    { inheritsRules = false } = {},
  ) {
    this.keepsSecrets = secretNames.test(root.slice(root.lastIndexOf("/") + 1));
    this.ruleFile = existsSync(onDisk(root, ".skyignore")) ? ".skyignore" : ".gitignore";
    if (this.ruleFile !== ".gitignore") return;
    if (inheritsRules) this.inheritRules();
    this.load(this.prefix, `${root}/.git/info/exclude`);
  }

  /** Reads the rules above a folder inside a repository. If they ignore the folder itself, naming it overrules them. */
  private inheritRules(): void {
    const folders = [this.root];
    while (!existsSync(onDisk(folders[0] as RawPath, ".git"))) {
      if (folders[0] === "") return;
      folders.unshift(parentOf(folders[0] as RawPath));
    }
    const [top = ""] = folders;
    if (top === this.root) return;
    const within = (folder: RawPath): string => toText(`${folder}/`.slice(top.length + 1));
    this.load("", `${top}/.git/info/exclude`);
    for (const folder of folders.slice(0, -1)) this.load(within(folder), `${folder}/.gitignore`);
    if (this.rules.ignores(within(this.root))) this.rules = noRules();
    else this.prefix = within(this.root);
  }

  enter(folder: RawPath, names: string[]): void {
    const below = folder === "" ? "" : `${folder}/`;
    if (names.includes(this.ruleFile)) this.load(this.prefix + toText(below), `${this.root}/${below}${this.ruleFile}`);
  }

  admits(path: RawPath, name: string, isFolder: boolean): boolean {
    if (isFolder && `${this.root}/${path}` === this.excluded) return false;
    // Git's rules never apply to its own folder's contents.
    const tested = this.hasRules && !(this.ruleFile === ".gitignore" && /(^|\/)\.git(\/|$)/.test(path));
    const verdict = tested ? this.rules.test(this.prefix + toText(path) + (isFolder ? "/" : "")) : undefined;
    if (verdict?.ignored) return false;
    if (this.keepsSecrets || !secretNames.test(name)) return true;
    if (verdict?.unignored && this.ruleFile === ".skyignore" && this.namedExplicitly.test(toText(path)).unignored) {
      return true;
    }
    if (this.heldBack.count++ < maxListed) this.heldBack.paths.push(toText(path));
    return false;
  }

  /** The `!` rules that spell out a secret's name or ending, unlike `!*` or `!src/**`. */
  private readonly namedExplicitly = noRules();

  /** `folder` is where the rules apply: "" or a path with a slash after it. */
  private load(folder: string, file: RawPath): void {
    const bytes = unlessMissing(() => readFileSync(onDisk(file)));
    for (const line of bytes ? decodeRules(bytes).split("\n") : []) {
      if (line.trim() === "" || line.startsWith("#")) continue;
      const rule = rebase(line, folder.slice(0, -1));
      this.rules.add(rule);
      this.hasRules = true;
      if (rule.startsWith("!") && secretNames.test(/([^/!]*)\/?$/.exec(rule.trim())?.[1] ?? "")) {
        this.namedExplicitly.add(rule);
      }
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
