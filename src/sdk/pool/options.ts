// The compiler checks all this, but not for a caller in plain JavaScript.
import { existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { SkyliftError } from "../../base/errors.js";
import { didYouMean } from "../../base/suggest.js";

export function checkOptions<Options extends object>(
  of: string,
  options: Options,
  known: readonly (keyof Options & string)[],
): void {
  const listed = `It takes ${known.join(", ")}.`;
  if (typeof options !== "object" || options === null)
    throw new TypeError(`${of} needs an object of options. ${listed}`);
  const unknown = Object.keys(options).find((key) => !known.some((name) => name === key));
  if (unknown !== undefined)
    throw new TypeError(`${of} has no option "${unknown}". ${didYouMean(unknown, known, listed)}`);
  if ("signal" in options && options.signal instanceof AbortController) {
    throw new TypeError(`${of} needs the controller's signal. Write { signal: controller.signal }.`);
  }
}

/** Before the work is done rather than after. */
export function checkOutputsDir(folder: string): void {
  let existing = folder;
  while (!existsSync(existing)) existing = dirname(existing);
  if (statSync(existing).isDirectory()) return;
  throw new SkyliftError("invalid", `outputsDir: ${existing} is not a folder. Choose another.`);
}
