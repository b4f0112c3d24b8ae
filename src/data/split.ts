import { shuffle } from "../base/random.js";
import { NumberList } from "./spool.js";

export const splitNames = ["train", "val", "test"] as const;

/**
 * Deals each group's items at random into parts of the given shares. Each item goes to the part that
 * is furthest behind, so every group, however small, is divided as evenly as the whole.
 */
export function deal(groups: Iterable<Float64Array>, shares: readonly number[], random: () => number): Float64Array[] {
  const total = shares.reduce((sum, share) => sum + share, 0);
  const parts = shares.map((share) => ({ share, items: new NumberList() }));
  let dealt = 0;
  for (const group of groups) {
    shuffle(group, random);
    for (const item of group) {
      dealt++;
      const lag = ({ share, items }: (typeof parts)[number]): number => dealt * share - items.length * total;
      parts.reduce((a, b) => (lag(b) > lag(a) ? b : a)).items.push(item);
    }
  }
  return parts.map(({ items }) => items.values);
}
