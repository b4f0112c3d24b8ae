// Reads the rows of a CSV file as a spreadsheet may have saved it.
import { createReadStream } from "node:fs";
import { Readable } from "node:stream";
import { analyse } from "chardet";
import { CsvError, parse } from "csv-parse";
import { SkyliftError } from "../../base/errors.js";

export interface CsvOptions {
  encoding?: string;
  delimiter?: string;
}

interface Row {
  line: number;
  /** Trimmed, and without the empty ones at the end. */
  cells: string[];
}

export interface Csv {
  delimiter: string;
  /** The first rows of the table, from its header if it has one. */
  head: Row[];
  /** Every row of the table, likewise. */
  rows(): AsyncGenerator<Row>;
}

const headRows = 200;
const maxTitleRows = 10;
const maxRowBytes = 16 * 1024 * 1024;
// A comma is the likeliest to be there for another reason, so it loses a tie.
const delimiters = ["\t", ";", "|", ","];
const sureEnough = 50;

/** `sample` is the first part of the file that is not UTF-8. Stops rather than garble text that it is unsure of. */
function guessLegacy(file: string, sample: Buffer): string {
  const raw = sample.toString("latin1");
  // Only the cells with unusual bytes say anything about the encoding.
  const unusual = Buffer.from(
    raw
      .split(/[\n,;\t]/)
      .filter((cell) => /[\x80-\xff]/.test(cell))
      .join(" "),
    "latin1",
  );
  const asUtf8 = sample.toString();
  const isMostlyUtf8 = (asUtf8.match(/[\x80-\uFFFC]/g)?.length ?? 0) > 2 * (asUtf8.match(/\uFFFD/g)?.length ?? 0);
  const likely = analyse(unusual).find(
    ({ name, confidence }) => confidence >= sureEnough && !/^(UTF|ISO-8859-1$|ISO-2022)/.test(name),
  )?.name;
  // Western languages seldom have several such letters in a row.
  const guess = likely ?? (/[\x80-\xff]{3}/.test(raw) ? undefined : "windows-1252");
  if (guess && !isMostlyUtf8) return guess;
  const cause = isMostlyUtf8 ? "mixes UTF-8 with other bytes" : "is not UTF-8, and its encoding cannot be told";
  throw new SkyliftError(
    "invalid",
    `${file} ${cause}. Save it as UTF-8, or pass --encoding with a name such as windows-1251, gbk or shift_jis.`,
  );
}

async function detectEncoding(file: string, warn: (text: string) => void): Promise<string> {
  const utf8 = new TextDecoder("utf-8", { fatal: true });
  let first = true;
  for await (const chunk of createReadStream(file) as AsyncIterable<Buffer>) {
    const mark = first ? chunk.subarray(0, 2).toString("hex") : "";
    first = false;
    if (/^(fffe|..00)$/.test(mark)) return "utf-16le";
    if (/^(feff|00..)$/.test(mark)) return "utf-16be";
    if (mark === "504b" || mark === "d0cf") {
      if (chunk.includes(0)) {
        throw new SkyliftError("invalid", `${file} is a workbook or an archive, not text. Save it as CSV.`);
      }
    }
    try {
      utf8.decode(chunk, { stream: true });
    } catch {
      const guess = guessLegacy(file, chunk);
      warn(`${file} is not UTF-8, and was read as ${guess}. If its text comes out wrong, pass --encoding.`);
      return guess;
    }
  }
  return "utf-8";
}

async function* decode(file: string, encoding: string): AsyncGenerator<string> {
  let decoder: InstanceType<typeof TextDecoder>;
  try {
    decoder = new TextDecoder(encoding, { fatal: true });
  } catch {
    throw new SkyliftError(
      "invalid",
      `"${encoding}" is not an encoding. Use a name such as utf-8, windows-1252, gbk or shift_jis.`,
    );
  }
  const text = (chunk?: Buffer): string => {
    try {
      return decoder.decode(chunk, { stream: chunk !== undefined });
    } catch {
      throw new SkyliftError(
        "invalid",
        `${file} is not all in ${encoding}. Name its encoding with --encoding, or save it as UTF-8.`,
      );
    }
  };
  for await (const chunk of createReadStream(file)) yield text(chunk);
  yield text();
}

async function* readRows(file: string, encoding: string, delimiter: string): AsyncGenerator<Row> {
  const parser = parse({
    delimiter,
    record_delimiter: ["\r\n", "\n", "\r"],
    relax_column_count: true,
    relax_quotes: true,
    max_record_size: maxRowBytes,
  });
  const text = Readable.from(decode(file, encoding));
  text.on("error", (error) => parser.destroy(error)).pipe(parser);
  let line = 1;
  try {
    for await (const record of parser as AsyncIterable<string[]>) {
      const cells = record.map((cell) => cell.trim());
      while (cells.at(-1) === "") cells.pop();
      if (cells.length > 0) yield { line, cells };
      line += 1 + record.reduce((breaks, cell) => breaks + (cell.match(/\r\n?|\n/g)?.length ?? 0), 0);
    }
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw new SkyliftError(
      "invalid",
      `${file}: a quote is never closed, or a row is over the limit of 16 MiB, at or after line ${line}. Check the quotes there.`,
    );
  } finally {
    text.destroy();
  }
}

async function firstRows(rows: AsyncGenerator<Row>): Promise<Row[]> {
  const head: Row[] = [];
  try {
    for await (const row of rows) if (head.push(row) === headRows) break;
  } catch {
    // With the wrong delimiter, quotes may not pair up. With the right one, reading it all reports this.
  }
  return head;
}

/** The number of cells that most rows have, and how many have it. */
function usualWidth(rows: Row[]): { width: number; count: number } {
  const counts = new Map<number, number>();
  for (const { cells } of rows) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
  const [width = 0, count = 0] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [];
  return { width, count };
}

/** Whether the row is all words, and stands apart from what is above it by an empty line. */
function isHeaderAt(rows: Row[], at: number): boolean {
  const [above, row] = [rows[at - 1], rows[at]];
  if (!row) return false;
  return row.cells.every((cell) => /\p{L}/u.test(cell)) && (!above || row.line > above.line + 1);
}

export async function openCsv(file: string, options: CsvOptions, warn: (text: string) => void): Promise<Csv> {
  const encoding = options.encoding ?? (await detectEncoding(file, warn));
  let start = "";
  for await (start of decode(file, encoding)) break;
  // Excel's own way of naming the delimiter.
  const declared = /^"?sep=(.)"?\r?$/im.exec(start.split("\n")[0] ?? "")?.[1];
  const given = options.delimiter?.replace(/^(\\t|tab)$/, "\t") ?? declared;
  const tries = [];
  for (const delimiter of given ? [given] : delimiters) {
    const rows = (await firstRows(readRows(file, encoding, delimiter))).slice(declared ? 1 : 0);
    const { width } = usualWidth(rows);
    tries.push({ delimiter, rows, width, score: width > 1 ? rows.filter(({ cells }) => cells.length > 1).length : 0 });
  }
  const best = tries.reduce((a, b) => (b.score > a.score || (a.score === 0 && b.delimiter === ",") ? b : a));
  // Titles and notes above the table are narrower than it is.
  // The header is wider than most rows when the last columns are mostly empty.
  const wider = best.rows
    .slice(0, maxTitleRows)
    .find((row, at) => row.cells.length > best.width && isHeaderAt(best.rows, at));
  const head = best.rows.slice(
    wider
      ? best.rows.indexOf(wider)
      : Math.max(
          0,
          best.rows.findIndex(({ cells }) => cells.length >= best.width),
        ),
  );
  const firstLine = head[0]?.line ?? 0;
  return {
    delimiter: best.delimiter,
    head,
    async *rows() {
      for await (const row of readRows(file, encoding, best.delimiter)) if (row.line >= firstLine) yield row;
    },
  };
}
