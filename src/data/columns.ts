import type { Column } from "./sample.js";

const missing = /^(|na|n\/a|#n\/a|nan|null)$/i;

/** A cell as a number. What a number would spoil stays text: leading zeros, and whole numbers past 15 digits. */
export function readNumber(cell: string, decimalComma: boolean): number | undefined {
  const text = (decimalComma ? cell.replace(",", ".") : cell).replace("\u2212", "-");
  if (!/^[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i.test(text) || /^[-+]?\d{16,}$/.test(text)) return undefined;
  return Number.isFinite(Number(text)) ? Number(text) : undefined;
}

interface Tally {
  numbers: number;
  fractional: boolean;
  /** The first cell that is no number, and the first whose comma or point may be a thousands separator. */
  text?: { cell: string; place: string };
  texts: number;
  grouped?: string;
  surelyDecimal: boolean;
}

/** Works out each column's type from all of its cells. */
export class ColumnTypes {
  private readonly tallies: Tally[];

  constructor(
    private readonly names: string[],
    private readonly decimalComma: boolean,
  ) {
    this.tallies = names.map(() => ({ numbers: 0, texts: 0, fractional: false, surelyDecimal: false }));
  }

  add(cells: string[], place: string): void {
    for (const [at, tally] of this.tallies.entries()) {
      const cell = cells[at] ?? "";
      if (missing.test(cell)) tally.fractional = true;
      else if (readNumber(cell, this.decimalComma) === undefined) {
        tally.texts++;
        tally.text ??= { cell, place };
      } else {
        tally.numbers++;
        tally.fractional ||= /[.,e]/i.test(cell);
        if (this.decimalComma && /^-?[1-9]\d{0,2}[.,]\d{3}$/.test(cell)) tally.grouped ??= cell;
        else tally.surelyDecimal ||= /[.,]/.test(cell);
      }
    }
  }

  /** Also warns of each guess that the user may not expect. */
  finish(warn: (text: string) => void): Column[] {
    return this.tallies.map(({ numbers, texts, text, fractional, grouped, surelyDecimal }, at) => {
      const name = this.names[at] ?? "";
      if (text && numbers >= texts) {
        warn(
          `The column "${name}" is kept as text, because ${text.place} has ${JSON.stringify(text.cell.slice(0, 40))} in it.`,
        );
      }
      if (!text && grouped && !surelyDecimal) {
        warn(
          `In the column "${name}", ${grouped} was read as ${readNumber(grouped, true)}. If it means thousands, save the file without separators.`,
        );
      }
      return { name, type: text || numbers === 0 ? "text" : fractional ? "float" : "int" };
    });
  }
}

export function valuesOf(cells: string[], columns: Column[], decimalComma: boolean): (number | string)[] {
  return columns.map(({ type }, at) =>
    type === "text" ? (cells[at] ?? "") : (readNumber(cells[at] ?? "", decimalComma) ?? Number.NaN),
  );
}
