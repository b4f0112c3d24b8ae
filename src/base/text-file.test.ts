import fc from "fast-check";
import { expect, test } from "vitest";
import { decodeText } from "./text-file.js";

const utf32 = (text: string): Buffer =>
  Buffer.from(Uint32Array.from([...text], (char) => char.codePointAt(0) ?? 0).buffer);
const encoders: Record<string, (text: string) => Buffer> = {
  utf8: (text) => Buffer.from(text),
  utf16le: (text) => Buffer.from(text, "utf16le"),
  utf16be: (text) => Buffer.from(text, "utf16le").swap16(),
  utf32le: utf32,
  utf32be: (text) => utf32(text).swap32(),
};

test("text reads the same in every encoding, with any line ending, with or without a mark", () => {
  const lines = fc.array(fc.string({ unit: fc.constantFrom("a", " ", "é", "名", "🚀", "\uFFFD") }));
  const saving = [
    fc.constantFrom(...Object.values(encoders)),
    fc.constantFrom("\n", "\r\n", "\r"),
    fc.constantFrom("", "\uFEFF"),
  ] as const;
  fc.assert(
    fc.property(lines, ...saving, (rest, encode, ending, mark) => {
      const all = ["run: x", ...rest];
      expect(decodeText(encode(mark + all.join(ending)), "f")).toBe(all.join("\n"));
    }),
    { seed: 1 },
  );
});

test("a legacy code page is named, at the first character that shows it", () => {
  expect(() => decodeText(Buffer.from("name: a\r\nrun: café\r\n", "latin1"), "t.yaml")).toThrow(
    /^t.yaml:2:9: .*not UTF-8.*Save it as UTF-8/,
  );
});

test("a binary file is called that", () => {
  expect(() => decodeText(Buffer.from("PK\x03\x04\0\0x"), "t.yaml")).toThrow(/not text/);
});
