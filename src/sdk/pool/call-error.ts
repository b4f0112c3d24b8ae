/** A call did not finish, for a reason that is not the function's own. */
export class CallError extends Error {
  override readonly name = "CallError";

  /** After "lost", the call may or may not have run. */
  constructor(
    readonly kind: "crashed" | "lost" | "timeout" | "cancelled",
    message: string,
  ) {
    super(message);
  }
}
