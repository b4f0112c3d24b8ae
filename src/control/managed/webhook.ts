import { backoffMs, sleep } from "../../base/clock.js";
import { SkyliftError } from "../../base/errors.js";
import { Signal } from "../../base/signal.js";
import type { Context } from "../context.js";

const maxTries = 10;
const maxPauseMs = 300_000;

export function sealWebhook({ vault }: Context, url: string | undefined): string | null {
  if (url === undefined) return null;
  if (!/^https?:\/\//i.test(url) || !URL.canParse(url)) {
    throw new SkyliftError("invalid", "The webhook must be a URL that starts with http:// or https://.");
  }
  return vault.seal({ url });
}

/** Tells webhooks that work has ended. Their URLs are often secrets, and are never logged. */
export class Reporter {
  /** Fires when a report is done with. */
  readonly changed = new Signal();
  private open = 0;

  constructor(private readonly context: Context) {}

  get isSettled(): boolean {
    return this.open === 0;
  }

  /** `settle` is to record that the receiver has accepted it, or has been given up on. */
  send(sealed: string | null, describe: () => Promise<{ text: string }>, settle: () => Promise<void>): void {
    this.open++;
    describe()
      .then((body) => this.deliver(sealed, body))
      .then(settle)
      .catch((error) => this.context.log.warn({ err: error }, "reporting to a webhook failed"))
      .finally(() => {
        this.open--;
        this.changed.notify();
      });
  }

  private async deliver(sealed: string | null, body: { text: string }): Promise<void> {
    const { vault, post, clock, log } = this.context;
    for (let tries = 1; sealed !== null; tries++) {
      try {
        return await post(vault.open<{ url: string }>(sealed).url, body);
      } catch {
        if (tries === maxTries) return log.warn(`A webhook did not accept: ${body.text}`);
        if (tries === 1) log.warn(`A webhook failed, and will be tried again with: ${body.text}`);
        await sleep(10 * backoffMs(tries, maxPauseMs / 10), clock);
      }
    }
  }
}
