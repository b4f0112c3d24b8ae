// The compiler checks all this, but not for a caller in plain JavaScript.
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
