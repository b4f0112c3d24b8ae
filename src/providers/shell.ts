import type { ChildProcessWithoutNullStreams } from "node:child_process";
import { randomBytes } from "node:crypto";
import type { Readable, Writable } from "node:stream";
import { SkyliftError } from "../base/errors.js";
import { Signal } from "../base/signal.js";

const maxKeptChars = 256 * 1024;
const maxStderrChars = 8 * 1024;

/**
 * A POSIX `sh` on a node, reading its standard input. Replies are wrapped in a random marker, so
 * whatever the account's rc files print is passed over.
 */
export class Shell {
  /** Resolves with the reason once the shell has ended. */
  readonly ended: Promise<SkyliftError>;
  private reason: SkyliftError | undefined;
  private readonly marker = `skylift-${randomBytes(8).toString("hex")}`;
  private readonly changed = new Signal();
  private printed = "";
  private readonly collect = (chunk: Buffer): void => {
    this.printed = (this.printed + chunk.toString("latin1")).slice(-maxKeptChars);
    this.changed.notify();
  };

  /** `explain` turns what the program printed on standard error into words for the user. */
  constructor(
    private readonly child: ChildProcessWithoutNullStreams,
    explain: (stderr: string, startError?: Error) => string,
  ) {
    let stderr = "";
    child.stderr.setEncoding("utf8").on("data", (text: string) => (stderr = (stderr + text).slice(-maxStderrChars)));
    child.stdout.on("data", this.collect);
    child.stdin.on("error", () => {});
    this.ended = new Promise((resolve) => {
      const end = (startError?: Error): void => {
        this.reason ??= new SkyliftError("unreachable", explain(stderr, startError));
        resolve(this.reason);
        this.changed.notify();
      };
      child.on("error", end);
      child.on("close", () => end());
      // Something that it started, such as a proxy command, may hold its pipes open.
      child.on("exit", () => setTimeout(end, 200).unref());
    });
    child.stdin.write(`reply() { printf '\\n%s %s %s\\n' ${this.marker} "$*" ${this.marker}; }\n`);
  }

  get isOpen(): boolean {
    return this.reason === undefined;
  }

  /** Runs `script`, which calls `reply TEXT`, and gives that text. The braces make sh read it all before it starts. */
  ask(script: string, timeoutMs: number): Promise<string> {
    this.child.stdin.write(`{\n${script}\n}\n`);
    return this.nextReply(timeoutMs);
  }

  async nextReply(timeoutMs: number): Promise<string> {
    const pattern = new RegExp(`${this.marker} (.*?) ${this.marker}\\n`, "s");
    const timeout = AbortSignal.timeout(timeoutMs);
    try {
      return await this.changed.until(() => {
        const match = pattern.exec(this.printed);
        if (!match && this.reason) throw this.reason;
        if (!match) return undefined;
        this.printed = this.printed.slice(match.index + match[0].length);
        return Buffer.from(match[1] ?? "", "latin1").toString();
      }, timeout);
    } catch (error) {
      if (!timeout.aborted) throw error;
      this.close();
      throw new SkyliftError(
        "unreachable",
        `its shell gave no answer in ${timeoutMs / 1000} s. Check that logging in there starts a shell that asks no questions.`,
      );
    }
  }

  /** The shell's standard input, for a command that has replied that it is reading. */
  get input(): Writable {
    return this.child.stdin;
  }

  /** Hands the streams over to the program that the last script started. */
  handOver(): { input: Readable; output: Writable } {
    this.child.stdout.off("data", this.collect).pause();
    if (this.printed) this.child.stdout.unshift(Buffer.from(this.printed, "latin1"));
    return { input: this.child.stdout, output: this.child.stdin };
  }

  close(): void {
    this.child.stdin.destroy();
    this.child.kill("SIGKILL");
  }
}

export function lastLine(text: string): string {
  return text.trim().split(/\r?\n/).at(-1) ?? "";
}
