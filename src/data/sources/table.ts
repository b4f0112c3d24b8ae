import { basename, dirname, resolve } from "node:path";
import { tryStat } from "../../base/disk.js";
import { SkyliftError } from "../../base/errors.js";
import { formatList } from "../../base/format.js";
import { didYouMean } from "../../base/suggest.js";
import { readNumber } from "../columns.js";
import type { Reject, Sample, Source } from "../sample.js";
import { type CsvOptions, openCsv } from "./csv.js";
import { isImageName, splitNamed } from "./files.js";

export interface TableOptions extends CsvOptions {
  /** Where the paths in it start. By default, at its own folder. */
  images?: string;
  header?: boolean;
  fileColumn?: string;
  labelColumn?: string;
}

/** Every column gets a name of its own. */
function nameColumns(cells: string[]): string[] {
  const names: string[] = [];
  for (const [index, cell] of cells.entries()) {
    let name = cell || `column${index + 1}`;
    while (names.includes(name)) name += `_${index + 1}`;
    names.push(name);
  }
  return names;
}

/** A CSV of files and their labels, or of plain rows. */
export async function readTable(file: string, options: TableOptions, warn: (text: string) => void): Promise<Source> {
  const csv = await openCsv(file, options, warn);
  const pathOf = (cell: string): string => resolve(options.images ?? dirname(file), cell.replaceAll("\\", "/"));
  const namesFile = (cell = ""): boolean =>
    cell !== "" && (isImageName(cell) || tryStat(pathOf(cell))?.isFile() === true);
  const decimalComma = csv.delimiter !== ",";
  const first = csv.head[0]?.cells ?? [];
  const isNumber = (cell = ""): boolean => readNumber(cell, decimalComma) !== undefined;
  const second = csv.head[1]?.cells ?? [];
  // A first row with numbers just where the next has them is data, unless they count the columns off, as pandas does.
  const likeNext = first.some(isNumber) && first.every((cell, at) => isNumber(cell) === isNumber(second[at] ?? cell));
  const countsOff = first.length > 2 && first.slice(0, -1).every((cell, at) => cell === String(at));
  const hasHeader = options.header ?? (!first.some((cell) => namesFile(cell)) && (!likeNext || countsOff));
  if (!hasHeader && options.header === undefined) {
    warn(`${file} seems to have no header, so its first row is data. If it is a header, pass --header.`);
  }
  const body = csv.head.slice(Number(hasHeader));
  const names = nameColumns(
    hasHeader ? first : Array.from({ length: Math.max(0, ...body.map(({ cells }) => cells.length)) }, () => ""),
  );

  const named = (wanted: string): number => {
    const index = names.findIndex((name) => name.toLowerCase() === wanted.toLowerCase());
    if (index >= 0 || wanted.toLowerCase() === "none") return index;
    throw new SkyliftError(
      "invalid",
      `${file} has no column "${wanted}". ${didYouMean(wanted, names, `It has ${formatList(names, 20)}.`)}`,
    );
  };
  const mostly = (test: (cell: string) => unknown) => (_: string, at: number) =>
    body.filter(({ cells }) => test(cells[at] ?? "")).length > body.length / 2;
  const fileAt = options.fileColumn === undefined ? names.findIndex(mostly(namesFile)) : named(options.fileColumn);
  const splitAt = names.findIndex((name, at) => /^(split|subset|set)$/i.test(name) && mostly(splitNamed)(name, at));
  const others = [...names.keys()].filter((at) => at !== fileAt && at !== splitAt);
  const guessedLabel =
    others.find((at) => /^(label|class|category)$/i.test(names[at] ?? "")) ??
    (fileAt >= 0 && others.length === 1 ? others[0] : undefined);
  const labelAt = options.labelColumn === undefined ? (guessedLabel ?? -1) : named(options.labelColumn);
  const kept = others.filter((at) => at !== labelAt);

  function read(line: number, cells: string[]): Sample | Reject {
    const name = `${basename(file)}:${line}`;
    if (cells.length > names.length) {
      return { name, reason: `it has ${cells.length} cells, and the table has ${names.length} columns` };
    }
    const blank = [fileAt, labelAt].find((at) => at >= 0 && !cells[at]);
    if (blank !== undefined) return { name, reason: `its ${names[blank]} is empty` };
    const [path, split] = [cells[fileAt], splitNamed(cells[splitAt] ?? "")];
    if (splitAt >= 0 && !split) return { name, reason: `its ${names[splitAt]} is not train, val or test` };
    return {
      name: path ?? name,
      file: path && pathOf(path),
      label: cells[labelAt]?.normalize(),
      split,
      cells: kept.map((at) => cells[at] ?? ""),
    };
  }

  async function* items(): AsyncGenerator<Sample | Reject> {
    for await (const { line, cells } of csv.rows()) {
      // The header may come again where two exports were joined.
      const isHeader = hasHeader && cells.length === first.length && cells.every((cell, at) => cell === first[at]);
      if (!isHeader) yield read(line, cells);
    }
  }
  return { kind: "table", columns: kept.map((at) => names[at] ?? ""), decimalComma, items: items() };
}
