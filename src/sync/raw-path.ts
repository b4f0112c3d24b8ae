import type { RawPath } from "../protocol/sync.js";

const isAscii = (text: string): boolean => !/[\u0080-\uffff]/.test(text);

export function toRaw(path: string): RawPath {
  return isAscii(path) ? path : Buffer.from(path).toString("latin1");
}

/** For messages and ignore rules. Bytes that are not UTF-8 do not survive it. */
export function toText(path: RawPath): string {
  return isAscii(path) ? path : Buffer.from(path, "latin1").toString();
}

/** `path` with each name that is not UTF-8 spelled in percent escapes. */
export function toUtf8Names(path: RawPath): RawPath {
  const escaped = (name: string): string =>
    name.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
  return isAscii(path) ? path : path.replace(/[^/]+/g, (name) => (toRaw(toText(name)) === name ? name : escaped(name)));
}

/** What node:fs takes for `path` below `root`. */
export function onDisk(root: RawPath, path: RawPath = ""): string | Buffer {
  const whole = path === "" ? root : `${root}/${path}`;
  return isAscii(whole) ? whole : Buffer.from(whole, "latin1");
}

export function parentOf(path: RawPath): RawPath {
  return path.slice(0, Math.max(0, path.lastIndexOf("/")));
}
