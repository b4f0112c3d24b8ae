import { existsSync } from "node:fs";

const found = new Map<string, string>();

/** The full path of one of the node's programs, so that a task's own PATH cannot keep it from starting. */
export function program(name: string): string {
  const folders = [...(process.env.PATH ?? "").split(":"), "/usr/bin", "/bin"];
  const path = found.get(name) ?? folders.map((folder) => `${folder}/${name}`).find((file) => existsSync(file)) ?? name;
  found.set(name, path);
  return path;
}
