import {
  type Document,
  isAlias,
  isMap,
  isScalar,
  isSeq,
  LineCounter,
  type ParsedNode,
  parseAllDocuments,
  type Scalar as YamlScalar,
} from "yaml";
import { normalizeLines } from "../base/text-file.js";
import type { Position, Problems } from "./problems.js";
import { pythonText, resolvePlain, type ScalarValue } from "./pyyaml.js";
import { emptyMap, isUnset, type Mapping, type Tree } from "./tree.js";

// Aliases can multiply a small file into billions of values.
const maxValues = 200_000;
const maxDepth = 100;

const syntaxHints: Record<string, string> = {
  TAB_AS_INDENT: "Indent with spaces.",
  BLOCK_AS_IMPLICIT_KEY: 'Check the indentation, and quote a value that holds ": " or write it as a `|` block.',
  MISSING_CHAR: "Check the quotes, colons and indentation here.",
};

/** What copying from a web page, a chat or a word processor leaves behind. */
const suspects: [RegExp, string][] = [
  [/^ *\t/, "This line is indented with a tab; use spaces."],
  [/[\u00A0\u2000-\u200B\u202F\u3000]/, "This line has a non-breaking or other unusual space; type a plain one."],
  [/^```/, "This line is a Markdown fence; remove it."],
  [/[\u2018\u2019\u201C\u201D]/, "This line has curly quotes; type straight ones."],
];

class Unreadable extends Error {
  constructor(
    readonly at: Position,
    message: string,
  ) {
    super(message);
  }
}

/** Reads a file's documents as PyYAML would, leaving out the empty ones. */
export function readYaml(source: string, problems: Problems): Tree[] {
  // Files that were joined into one may each have begun with a byte-order mark.
  const text = normalizeLines(source).replace(/^\uFEFF/gm, "");
  for (const [index, line] of text.split("\n").entries()) {
    const suspect = suspects.find(([pattern]) => pattern.test(line));
    if (suspect) problems.suspects.set(index + 1, suspect[1]);
  }
  const lineCounter = new LineCounter();
  const locate = (offset: number): Position => {
    const { line, col } = lineCounter.linePos(offset);
    return { line: Math.max(1, line), column: Math.max(1, col) };
  };
  const trees: Tree[] = [];
  const budget = { values: maxValues };
  try {
    for (const document of parseAllDocuments(text, {
      schema: "failsafe",
      uniqueKeys: false,
      prettyErrors: false,
      lineCounter,
    })) {
      const [error] = document.errors;
      if (error) {
        const at = locate(error.pos[0]);
        const hint = problems.suspects.has(at.line)
          ? ""
          : ` ${syntaxHints[error.code] ?? "Check the indentation and quotes here."}`;
        throw new Unreadable(at, `This is not valid YAML: ${error.message.replace(/\.$/, "")}.${hint}`);
      }
      const tree = new Converter(document, locate, budget, problems).convert(
        document.contents,
        locate(document.range[0]),
        0,
      );
      if (!isUnset(tree)) trees.push(tree);
    }
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    problems.error(error.at, error.message);
    return [];
  }
  return trees;
}

class Converter {
  private readonly anchors = new Map<string, ParsedNode | undefined>();

  constructor(
    private readonly document: Document.Parsed,
    private readonly locate: (offset: number) => Position,
    private readonly budget: { values: number },
    private readonly problems: Problems,
  ) {}

  convert(node: ParsedNode | null, near: Position, depth: number): Tree {
    if (node === null) return { kind: "scalar", at: near, value: null };
    const at = this.locate(node.range[0]);
    if (--this.budget.values < 0 || depth > maxDepth) {
      throw new Unreadable(
        at,
        `The file expands to over ${maxValues} values or ${maxDepth} levels. Look for an alias that repeats or holds itself.`,
      );
    }
    if (isAlias(node)) {
      // Resolving walks the whole document, so each alias does it once.
      const id = String(node.range[0]);
      if (!this.anchors.has(id)) this.anchors.set(id, node.resolve(this.document) as ParsedNode | undefined);
      const target = this.anchors.get(id);
      if (!target) {
        throw new Unreadable(
          at,
          `No anchor &${node.source} comes before this alias. Quote a value that starts with "*".`,
        );
      }
      return this.convert(target, at, depth + 1);
    }
    if (isScalar(node)) return { kind: "scalar", at, ...this.scalar(node, at) };
    if (isSeq(node)) {
      return { kind: "list", at, items: node.items.map((item) => this.convert(item as ParsedNode, at, depth + 1)) };
    }
    const map = emptyMap(at);
    const merges: Tree[] = [];
    for (const pair of isMap(node) ? node.items : []) {
      const key = this.convert(pair.key, at, depth + 1);
      const value = this.convert(pair.value, key.at, depth + 1);
      if (key.kind !== "scalar") {
        throw new Unreadable(key.at, 'A key must be text. Quote a value that starts with "{" or "[".');
      }
      const name = key.source ?? pythonText(key.value);
      const earlier = map.entries.get(name);
      if (key.source === "<<") merges.push(...(value.kind === "list" ? value.items : [value]));
      else if (earlier) {
        this.problems.error(key.at, `"${name}" is already set on line ${earlier.key.at.line}. Keep one of the two.`);
      } else map.entries.set(name, { key, value });
    }
    for (const merged of merges) mergeInto(map, merged);
    return map;
  }

  private scalar(node: YamlScalar.Parsed, at: Position): { value: ScalarValue; source?: string } {
    const text = String(node.value ?? "");
    // PyYAML's C loader cannot tell how far such a block is indented.
    if (node.type?.startsWith("BLOCK") && /^\n*\t/.test(text)) {
      throw new Unreadable({ line: at.line + 1 + text.indexOf("\t"), column: 1 }, "A block cannot begin like this.");
    }
    const tag = node.tag?.replace("tag:yaml.org,2002:", "");
    if (tag === undefined) return node.type === "PLAIN" ? { value: resolvePlain(text), source: text } : { value: text };
    if (tag === "str") return { value: text };
    if (tag === "float" && Number.isFinite(Number(text))) return { value: Number(text) };
    if (["int", "bool", "null", "float"].includes(tag)) return { value: resolvePlain(text) };
    throw new Unreadable(at, `The tag ${node.tag} means nothing here. Quote a value that starts with "!".`);
  }
}

function mergeInto(map: Mapping, merged: Tree): void {
  if (merged.kind !== "map") {
    throw new Unreadable(merged.at, '"<<" takes a map or a list of maps, such as "<<: *defaults".');
  }
  for (const [name, entry] of merged.entries) if (!map.entries.has(name)) map.entries.set(name, entry);
}
