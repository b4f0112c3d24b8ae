import { shortGpuName } from "../plan/gpu-names.js";
import type { Gpu } from "../plan/offer.js";

export const nvidiaSmiArgs = ["--query-gpu=index,name,memory.total,memory.used", "--format=csv,noheader,nounits"];

// A desktop alone holds a few hundred MiB.
const busyMib = 1024;

/** Reads nvidia-smi's answer. Other lines, such as its complaint about a missing driver, give no GPU. */
export function parseGpus(output: string): Gpu[] {
  return [...output.matchAll(/^(\d+), *(.+?), *([^,\n]+), *([^,\n]+)$/gm)].map(
    ([, id = "", product = "", total, used]) => {
      const memoryGb = (Number(total) || 0) / 1024;
      return { id, name: shortGpuName(product, memoryGb), memoryGb, busy: Number(used) > busyMib };
    },
  );
}
