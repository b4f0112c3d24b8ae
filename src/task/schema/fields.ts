import * as z from "zod";
import { didYouMean } from "../../base/suggest.js";

/** Text or a number with a grammar of its own. `read` gives undefined for what is not `expected`. */
export function quantity<T>(read: (text: string) => T | undefined, expected: string) {
  return z.union([z.string(), z.number()]).transform((value, context): T => {
    const result = read(String(value).trim());
    if (result === undefined) context.addIssue({ code: "custom", message: `must be ${expected}, not "${value}".` });
    return result as T;
  });
}

/** One of `names` in any letter case. Gives the listed spelling. */
export function oneOf<const Name extends string>(names: readonly Name[]) {
  return z
    .string()
    .meta({ examples: [...names] })
    .transform((text, context): Name => {
      const name = names.find((candidate) => candidate.toLowerCase() === text.toLowerCase());
      const hint = `Use one of ${names.join(", ")}.`;
      if (name === undefined) {
        context.addIssue({ code: "custom", message: `cannot be "${text}". ${didYouMean(text, names, hint)}` });
      }
      return name as Name;
    });
}

const unitMs: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };

/** `90s`, `6h` or `1h30m`, in milliseconds. A bare number is in `bareUnit`. */
export function duration(bareUnit: "s" | "m") {
  const amount = String.raw`\d+(?:\.\d+)?`;
  return quantity((text) => {
    const spelled = new RegExp(`^${amount}$`).test(text) ? text + bareUnit : text.toLowerCase().replaceAll(" ", "");
    if (!new RegExp(`^(${amount}[smhdw])+$`).test(spelled)) return undefined;
    const parts = [...spelled.matchAll(/([\d.]+)(\D)/g)];
    return Math.round(parts.reduce((sum, [, number, unit = ""]) => sum + Number(number) * (unitMs[unit] ?? 0), 0));
  }, "a length of time such as 90s, 10m or 6h");
}

/** `16`, `16GB` or `512Mi`, in GB. Every unit is a power of 1024, as in SkyPilot. */
export function readGigabytes(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?) ?(?:([kmgtp])[bi])?$/i.exec(text);
  if (!match || Number(match[1]) === 0) return undefined;
  return Number(match[1]) * 1024 ** ("kmgtp".indexOf((match[2] ?? "g").toLowerCase()) - 2);
}

export const size = quantity(readGigabytes, "a size such as 256 (GB), 512GB or 2TB");
export const count = z.int().min(0);
export const seconds = z.number().min(0);
export const labels = z.record(z.string(), z.string());
export const anyMap = z.record(z.string(), z.unknown());

/** Adds an error at `path`, below the value that is being refined. */
export function refuse(context: z.RefinementCtx, path: PropertyKey[], message: string): void {
  context.addIssue({ code: "custom", path, message });
}

export const variableName = z
  .string()
  .regex(/^[a-zA-Z_]\w*$/, 'is not a variable name. Use letters, digits and "_", and no digit first.');

export const withoutNul = z
  .string()
  .refine((text) => !text.includes("\0"), "holds a NUL character, which no program can be given. Remove it.");
