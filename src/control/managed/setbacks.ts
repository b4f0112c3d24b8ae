import { backoffMs, type Clock } from "../../base/clock.js";
import type { SkyliftError } from "../../base/errors.js";

const maxBackoffMs = 300_000;
const maxRefusals = 3;

/** The launches that have failed in a row. */
export class Setbacks {
  /** Why the last one did. */
  reason: string | undefined;
  /** When to try again. */
  until = 0;
  private times = 0;
  private refusals = 0;

  constructor(private readonly clock: Clock) {}

  /** Gives whether to give up: too many have failed in a way that waiting does not mend. */
  add({ code, message }: SkyliftError): boolean {
    this.reason = message.replace(/\.$/, "");
    this.until = this.clock.now() + 5 * backoffMs(++this.times, maxBackoffMs / 5);
    this.refusals = code === "invalid" || code === "denied" ? this.refusals + 1 : 0;
    return this.refusals >= maxRefusals;
  }

  clear(): void {
    [this.reason, this.until, this.times, this.refusals] = [undefined, 0, 0, 0];
  }
}
