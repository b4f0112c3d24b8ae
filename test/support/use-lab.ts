import { onTestFinished } from "vitest";
import { Lab, type LabOptions } from "./lab.js";

/** A lab that is cleared away when the present test ends. */
export function useLab(options?: LabOptions): Lab {
  const lab = new Lab(options);
  onTestFinished(() => lab.close());
  return lab;
}

/** Bash that waits for a file, by which a test lets a job go on. */
export function awaitFile(path: string): string {
  return `until [ -e '${path}' ]; do sleep 0.05; done`;
}

/** "1\n2\n…" up to `count`. */
export function countTo(count: number): string {
  return Array.from({ length: count }, (_, index) => `${index + 1}\n`).join("");
}
