import type { CallHead } from "../../protocol/frames.js";
import type { CallFailure } from "../../protocol/session.js";
import type { Slot } from "./slot.js";

/** A worker's last frame for a call, or why there is none. */
export type Outcome = Buffer | CallFailure;

/** One call, or one part of a broadcast, on its way through the server. */
export interface Call extends CallHead {
  id: number;
  frame: Buffer;
  /** The only slot that may run it. */
  pinnedTo?: Slot;
  /** The slot that it has been sent to. */
  slot?: Slot;
  /** Set once it is to be stopped, with what its caller will hear. */
  ending?: CallFailure;
  /** A generator that has given items cannot start again. */
  hasYielded?: boolean;
  isSettled?: boolean;
  cancelTimer?: () => void;
  onSettled(outcome: Outcome): void;
}

export const isFailure = (outcome: Outcome): outcome is CallFailure => !Buffer.isBuffer(outcome);

/** Whether it was the machine's doing rather than the function's. */
export const isMishap = (outcome: Outcome): boolean =>
  isFailure(outcome) && (outcome.kind === "lost" || outcome.kind === "crashed");
