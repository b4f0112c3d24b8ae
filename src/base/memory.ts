import { setFlagsFromString } from "node:v8";

const quietMs = 3000;
let timer: NodeJS.Timeout | undefined;

/**
 * Gives memory back to the system once work has paused. V8 would otherwise keep the peak of a
 * large sync for as long as the process idles. Needs `--expose-gc`.
 */
export function trimMemoryWhenQuiet(): void {
  timer ??= setTimeout(() => {
    // The second pass frees the buffers whose owners the first one found dead.
    globalThis.gc?.();
    globalThis.gc?.();
  }, quietMs).unref();
  timer.refresh();
}

/** Relayed payloads otherwise pile up faster than V8's helper threads free them, and force full collections. */
export function freeBuffersPromptly(): void {
  setFlagsFromString("--no-concurrent-array-buffer-sweeping --no-parallel-scavenge");
}
