import { readFileSync } from "node:fs";
import { replaceFile } from "../../base/disk.js";
import { unlessMissing } from "../../base/errors.js";

const formatVersion = 1;

/** Values that the next agent must find again. */
export class Kept<T extends object> {
  value: T;

  constructor(
    private readonly file: string,
    initial: T,
  ) {
    const text = unlessMissing(() => readFileSync(file, "utf8"));
    this.value = text ? JSON.parse(text).value : initial;
  }

  update(change: Partial<T>): void {
    const value = { ...this.value, ...change };
    replaceFile(this.file, JSON.stringify({ version: formatVersion, value }));
    this.value = value;
  }
}
