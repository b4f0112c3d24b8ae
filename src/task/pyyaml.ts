// SkyPilot reads task files with PyYAML, whose YAML 1.1 scalars differ from every other parser's.

export type ScalarValue = string | boolean | bigint | number | null;

const booleans = /^(?:(yes|Yes|YES|true|True|TRUE|on|On|ON)|no|No|NO|false|False|FALSE|off|Off|OFF)$/;
const integers = /^[-+]?(?:0b[01_]+|0x[\da-fA-F_]+|0[0-7_]*|[1-9][\d_]*(?::[0-5]?\d)*)$/;
const decimals = /^(?:[-+]?\d[\d_]*\.[\d_]*|\.\d[\d_]*)(?:[eE][-+]\d+)?$/;
const sexagesimalFloats = /^[-+]?\d[\d_]*(?::[0-5]?\d)+\.[\d_]*$/;

/** The value of an unquoted scalar. Integers are bigints and floats are numbers, as Python keeps them apart. */
export function resolvePlain(source: string): ScalarValue {
  if (/^(?:~|null|Null|NULL|)$/.test(source)) return null;
  const boolean = booleans.exec(source);
  if (boolean) return boolean[1] !== undefined;
  const sign = source.startsWith("-") ? -1 : 1;
  const digits = source.replace(/^[-+]/, "").replaceAll("_", "");
  if (integers.test(source) && !/^0[bx]$/.test(digits)) {
    const parts = /^0\d/.test(digits) ? [`0o${digits}`] : digits.split(":");
    return BigInt(sign) * parts.reduce((sum, part) => sum * 60n + BigInt(part), 0n);
  }
  if (decimals.test(source)) return sign * Number(digits);
  if (sexagesimalFloats.test(source)) {
    return (
      sign * digits.split(":").reduceRight((sum, part, at, all) => sum + Number(part) * 60 ** (all.length - 1 - at), 0)
    );
  }
  if (/^[-+]?\.(?:inf|Inf|INF)$/.test(source)) return sign * Number.POSITIVE_INFINITY;
  if (/^\.(?:nan|NaN|NAN)$/.test(source)) return Number.NaN;
  return source;
}

/** Python's `str()` of a scalar. */
export function pythonText(value: ScalarValue): string {
  if (value === null) return "None";
  if (typeof value === "boolean") return value ? "True" : "False";
  if (typeof value !== "number") return String(value);
  if (Number.isNaN(value)) return "nan";
  if (!Number.isFinite(value)) return value > 0 ? "inf" : "-inf";
  if (value === 0) return Object.is(value, -0) ? "-0.0" : "0.0";
  if (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e16) return value.toExponential().replace(/e([-+])(\d)$/, "e$10$2");
  return Number.isInteger(value) ? `${value}.0` : String(value);
}

const escapes: Record<string, string> = { "\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** Python's `repr()` of a scalar, which is how it shows inside a list or a map. */
export function pythonRepr(value: ScalarValue): string {
  if (typeof value !== "string") return pythonText(value);
  const quote = value.includes("'") && !value.includes('"') ? '"' : "'";
  const body = value.replace(/[\\\p{C}\p{Z}]/gu, (char) => {
    const point = char.codePointAt(0) ?? 0;
    const [letter, width] = point < 0x100 ? ["x", 2] : point < 0x10000 ? ["u", 4] : ["U", 8];
    return char === " " ? char : (escapes[char] ?? `\\${letter}${point.toString(16).padStart(width, "0")}`);
  });
  return quote + body.replaceAll(quote, `\\${quote}`) + quote;
}
