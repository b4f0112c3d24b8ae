/** Makes `text` one literal word of a shell line. Backslashes stand outside the quotes, since fish reads them inside. */
export function shellQuote(text: string): string {
  return /^[\w@%+:,./-]+$/.test(text) ? text : `'${text.replace(/['\\]/g, "'\\$&'")}'`;
}
