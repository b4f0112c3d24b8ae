import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { afterAll, expect, test } from "vitest";
import { catalogue } from "../catalog.js";
import { valuesOf } from "../columns.js";
import type { Sample } from "../sample.js";
import { readTable, type TableOptions } from "./table.js";

const folder = mkdtempSync(join(tmpdir(), "skylift-table-"));
afterAll(() => rmSync(folder, { recursive: true }));

async function read(content: string | Buffer, options: TableOptions = {}) {
  writeFileSync(join(folder, "t.csv"), content);
  const [samples, rejects, warnings]: [Sample[], string[], string[]] = [[], [], []];
  const warn = (text: string) => void warnings.push(text);
  const source = await readTable(join(folder, "t.csv"), options, warn);
  const { columns } = await catalogue(source, {
    warn,
    onSample: (sample) => samples.push(sample),
    onReject: ({ name, reason }) => rejects.push(`${name} ${reason}`),
  });
  const rows = samples.map(({ cells = [], label }) => [
    ...valuesOf(cells, columns, source.decimalComma ?? false),
    ...(label === undefined ? [] : [label]),
  ]);
  return { columns: columns.map(({ name, type }) => `${name}:${type}`), rows, rejects, warnings, samples };
}

test("a table reads the same however a spreadsheet saves it", async () => {
  const word = fc.string({ unit: fc.constantFrom(...'aé名 ,;\t|"\n') }).map((text) => `w${text}w`);
  const row = fc.tuple(
    word,
    fc.integer({ min: -9999, max: 9999 }).map((n) => n + 0.25),
    fc.constantFrom("cat", "dog"),
  );
  const style = fc.record({
    delimiter: fc.constantFrom(",", ";", "\t", "|"),
    ending: fc.constantFrom("\n", "\r\n", "\r"),
    encoding: fc.constantFrom("utf8", "utf16le"),
    mark: fc.constantFrom("", "\uFEFF"),
    title: fc.constantFrom("", "Results", "Results, by site; 2024"),
    gaps: fc.boolean(),
    padded: fc.boolean(),
  });
  await fc.assert(
    fc.asyncProperty(
      fc.array(row, { minLength: 2 }),
      style,
      async (rows, { delimiter, ending, encoding, mark, title, gaps, padded }) => {
        const cell = (value: string | number) => {
          const text = typeof value === "number" && delimiter === ";" ? String(value).replace(".", ",") : String(value);
          return text.includes(delimiter) || /["\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
        };
        const table = [
          ...(title ? [[title], []] : []),
          ["text", "value", "label"],
          ...rows.flatMap((cells) => (gaps ? [cells, []] : [cells])),
        ];
        const lines = table.map((cells) =>
          (padded ? Array.from({ length: 4 }, (_, at) => cells[at] ?? "") : cells).map(cell).join(delimiter),
        );
        expect(await read(Buffer.from(mark + lines.join(ending), encoding))).toMatchObject({
          columns: ["text:text", "value:float"],
          rows,
          rejects: [],
        });
      },
    ),
    { seed: 14, numRuns: 150 },
  );
});

test("a table with no header loses no row", async () => {
  expect(await read("1,2.5\n3,4")).toMatchObject({
    columns: ["column1:int", "column2:float"],
    rows: [
      [1, 2.5],
      [3, 4],
    ],
  });
  expect((await read("a.jpg,cat\nb.jpg,dog")).samples).toMatchObject([
    { name: "a.jpg", label: "cat" },
    { name: "b.jpg", label: "dog" },
  ]);
  expect((await read("5.1,3.5,setosa\n4.9,3.0,virginica")).rows).toHaveLength(2);
  expect((await read("country,2023\nPeru,5", { header: true })).columns).toEqual(["country:text", "2023:int"]);
  expect((await read("0,1,2\n5,6,7")).rows).toEqual([[5, 6, 7]]);
});

test("a last column that is mostly empty does not hide the header, and neither does a title", async () => {
  expect(await read("Title,2024\n\na,b,note\n1,2,\n3,4,\n5,6,x")).toMatchObject({
    columns: ["a:int", "b:int", "note:text"],
    rejects: [],
  });
});

test("what a number would spoil stays text, and doubtful readings are warned of", async () => {
  const { columns, warnings } = await read(
    "zip;id;price;big;gap\n007;12345678901234567;1;1,250;NA\n010;22345678901234567;2;2,500;1\n020;32345678901234567;3 €;3;2",
  );
  expect(columns).toEqual(["zip:text", "id:text", "price:text", "big:float", "gap:float"]);
  expect(warnings).toEqual([
    expect.stringContaining('t.csv:4 has "3 €"'),
    expect.stringContaining("1,250 was read as 1.25"),
  ]);
});

test("bad rows are named by their line", async () => {
  expect((await read('sep=;\na;label\n"two\nlines";x\n1;\n1;x;surplus\na;label\n2;y')).rejects).toEqual([
    "t.csv:5 its label is empty",
    "t.csv:6 it has 3 cells, and the table has 2 columns",
  ]);
  await expect(read('a,b\n1,2\n3,"open\n5,6')).rejects.toThrow(/a quote is never closed.*line 3/);
  await expect(read("a,b", { encoding: "klingon" })).rejects.toThrow(/not an encoding/);
});

test("a legacy encoding is found or can be named", async () => {
  const gbk = Buffer.concat([Buffer.from("n,label\n1,"), Buffer.from("c3a8", "hex")]);
  expect((await read(gbk, { encoding: "gbk" })).rows).toEqual([[1, "猫"]]);
  await expect(read(Buffer.from("n,text\n1,\xcd\xee\xec\xee", "latin1"))).rejects.toThrow(/cannot be told.*--encoding/);
  await expect(read(Buffer.concat([Buffer.from("a\nLuë Säsö\n"), Buffer.of(0xe9, 10)]))).rejects.toThrow(/mixes UTF-8/);
  const cyrillic = "это очень хороший пример простого русского текста для проверки";
  const bytes = Buffer.from(
    [...`n,text\n1,${cyrillic}`].map((char) => (char > "z" ? char.charCodeAt(0) - 0x350 : char.charCodeAt(0))),
  );
  expect(await read(bytes)).toMatchObject({
    rows: [[1, cyrillic]],
    warnings: [expect.stringContaining("read as windows-1251")],
  });
});
