/** A spreadsheet would take text that starts like a formula for one, so that gets an apostrophe first. */
function cell(value: unknown): string {
  const text =
    value === null || value === undefined ? "" : typeof value === "object" ? JSON.stringify(value) : String(value);
  const safe =
    typeof value === "string" && /^\s*[=+\-@]|^[\t\r]/.test(text) && !Number.isFinite(Number(text)) ? `'${text}` : text;
  return /[",;\t\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

export function toCsv(rows: unknown[][]): string {
  return rows.map((row) => `${row.map(cell).join(",")}\n`).join("");
}
