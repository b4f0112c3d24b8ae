import { awaitedLater } from "../base/parallel.js";
import type { SyncEntry, SyncSource, SyncTarget, SyncWant } from "../protocol/sync.js";

export interface TransferProgress {
  /** Bytes of all the files offered so far, and of those that are in place. */
  totalBytes: number;
  doneBytes: number;
  files: number;
  /** How many sources have more to offer, so that the total will yet grow. */
  listing: number;
}

export function noProgress(): TransferProgress {
  return { totalBytes: 0, doneBytes: 0, files: 0, listing: 0 };
}

interface Offer {
  entries: SyncEntry[];
  wants: Promise<SyncWant[]>;
  answered: boolean;
}

// Enough calls stay open for both sides to work at once, and few enough to bound memory.
const maxOpenOffers = 16;
const maxOpenWrites = 8;

/** Makes `target` match `source`, sending only the files whose content differs. Updates `progress` as it goes. */
export async function transfer(
  source: SyncSource,
  target: SyncTarget,
  progress: TransferProgress,
  abort?: AbortSignal,
): Promise<void> {
  const offers: Offer[] = [];
  const writes: Promise<void>[] = [];
  progress.listing++;
  for (let listed = false; !listed || offers.length > 0; ) {
    abort?.throwIfAborted();
    if (!listed && offers.length < maxOpenOffers && !offers[0]?.answered) {
      const { entries, done } = await source.list();
      listed = done;
      if (done) progress.listing--;
      progress.totalBytes += bytesOf(entries);
      progress.files += entries.filter((entry) => entry[1] === "file").length;
      const offer: Offer = {
        entries,
        answered: false,
        wants: target.offer(entries).finally(() => (offer.answered = true)),
      };
      awaitedLater(offer.wants);
      offers.push(offer);
      continue;
    }
    const { entries, wants } = offers.shift() as Offer;
    const wanted = (await wants).map(([index, hash]): [SyncEntry, string | null] => [
      entries[index] as SyncEntry,
      hash,
    ]);
    const doneAfter = progress.doneBytes + bytesOf(entries);
    for (
      let pieces = wanted.length > 0 ? await source.read(wanted) : [];
      pieces.length > 0;
      pieces = await source.read([])
    ) {
      abort?.throwIfAborted();
      writes.push(awaitedLater(target.write(pieces)));
      if (writes.length >= maxOpenWrites) await writes.shift();
      progress.doneBytes += pieces.reduce((sum, [, bytes]) => sum + (bytes?.length ?? 0), 0);
    }
    progress.doneBytes = doneAfter;
  }
  await Promise.all(writes);
  await target.finish();
}

function bytesOf(entries: SyncEntry[]): number {
  return entries.reduce((sum, entry) => sum + entry[3], 0);
}
