import { backoffMs, sleep } from "../../base/clock.js";
import { SkyliftError } from "../../base/errors.js";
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

/** Resolves once the receiver has accepted it, or has been given up on. The URL is often a secret, and is never logged. */
export async function report(
  { vault, post, clock, log }: Context,
  sealed: string | null,
  body: { text: string },
): Promise<void> {
  for (let tries = 1; sealed !== null; tries++) {
    try {
      return await post(vault.open<{ url: string }>(sealed).url, body);
    } catch {
      if (tries === maxTries) return log.warn(`A webhook did not accept: ${body.text}`);
      await sleep(10 * backoffMs(tries, maxPauseMs / 10), clock);
    }
  }
}
