import { SkyliftError } from "../sdk/index.js";
import { backoffMs, formatDuration, sleep } from "../sdk/internal.js";
import { say } from "./terminal.js";

const maxWaitMs = 60_000;

/** With --retry-until-up, tries again for as long as waiting could help. */
export async function untilUp<T>(attempt: () => Promise<T>, { retryUntilUp }: { retryUntilUp?: boolean }): Promise<T> {
  let said = "";
  for (let tries = 1; ; tries++) {
    try {
      return await attempt();
    } catch (error) {
      if (!retryUntilUp || !(error instanceof SkyliftError) || !["no_capacity", "unreachable"].includes(error.code)) {
        throw error;
      }
      if (error.message !== said) say(error.message);
      said = error.message;
      const waitMs = Math.min(maxWaitMs, 10 * backoffMs(tries, maxWaitMs));
      say(`Trying again in ${formatDuration(waitMs)}.`);
      await sleep(waitMs);
    }
  }
}
