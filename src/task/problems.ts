import { SkyliftError } from "../base/errors.js";

export interface Position {
  line: number;
  column: number;
}

/** Something wrong or surprising at a place in a file. Line 0 means that a flag gave the value. */
export interface Problem extends Position {
  message: string;
}

export type Path = readonly PropertyKey[];

export const fromFlags: Position = { line: 0, column: 0 };

export function formatProblem(file: string | undefined, { line, column, message }: Problem): string {
  return file !== undefined && line > 0 ? `${file}:${line}:${column}: ${message}` : message;
}

export function formatPath(path: Path): string {
  return path.map((key, at) => (typeof key === "number" ? `[${key}]` : `${at > 0 ? "." : ""}${String(key)}`)).join("");
}

const maxProblems = 50;

/** Collects what a reader finds, so that one run reports all of it. */
export class Problems {
  readonly errors: Problem[] = [];
  readonly warnings: Problem[] = [];

  /** By line: something there that is hard to see, and the likely cause of an error on it. */
  readonly suspects = new Map<number, string>();

  error(at: Position, message: string): void {
    const suspect = this.suspects.get(at.line);
    add(this.errors, at, suspect ? `${message} ${suspect}` : message);
  }

  warn(at: Position, message: string): void {
    add(this.warnings, at, message);
  }

  throwIfAny(file: string | undefined): void {
    if (this.errors.length === 0) return;
    throw new SkyliftError("invalid", this.errors.map((error) => formatProblem(file, error)).join("\n"));
  }
}

function add(list: Problem[], { line, column }: Position, message: string): void {
  if (list.length >= maxProblems || list.some((other) => other.line === line && other.message === message)) return;
  list.push({ line, column, message });
  list.sort((a, b) => a.line - b.line || a.column - b.column);
}
