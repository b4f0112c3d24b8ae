import { parseMemoryRequest } from "../task/accelerators.js";
import type { Gpu } from "./offer.js";

/** SkyPilot tells the larger versions of these apart by name. */
const namedByMemory: Record<string, number> = { A100: 80, V100: 32 };

/** SkyPilot's name for what nvidia-smi calls, say, "NVIDIA A100-SXM4-80GB". */
export function shortGpuName(product: string, memoryGb: number): string {
  const model = product
    .toUpperCase()
    .replace(/\b(NVIDIA|TESLA|GEFORCE|QUADRO|GENERATION|LAPTOP|GPU|SXM\d*|PCIE|HBM\d*E?|NVL|\d+ ?GB)\b/g, "")
    .replace(/[^A-Z\d]/g, "");
  const large = namedByMemory[model];
  return large !== undefined && hasMemory(memoryGb, large, true) ? `${model}-${large}GB` : model || product;
}

/** Whether `gpu` is what a task means by `request`, such as `a100`, `A100-80GB`, `4090` or `24GB+`. */
export function gpuMatches(request: string, gpu: Pick<Gpu, "name" | "memoryGb">): boolean {
  const byMemory = parseMemoryRequest(request);
  if (byMemory) {
    const rightMaker = byMemory.maker === undefined || byMemory.maker.toLowerCase() === "nvidia";
    return rightMaker && hasMemory(gpu.memoryGb, byMemory.gigabytes, byMemory.orMore);
  }
  const size = /[-_ ](\d+)GB?$/i.exec(request);
  const model = (name: string): string => shortGpuName(name.replaceAll("_", "-"), 0).replace(/^[RG]TX/, "");
  return (
    model(request.slice(0, size?.index)) === model(gpu.name) &&
    (!size || hasMemory(gpu.memoryGb, Number(size[1]), false))
  );
}

/** A card shows up to 7% less than it is sold as: a 16 GB T4 has 15. */
function hasMemory(actualGb: number, nominalGb: number, orMore: boolean): boolean {
  return actualGb >= nominalGb * 0.92 && (orMore || actualGb <= nominalGb * 1.05);
}

/** How many there are of each name. */
export function countGpus(gpus: readonly Pick<Gpu, "name">[]): Map<string, number> {
  const counts = new Map<string, number>();
  for (const { name } of gpus) counts.set(name, (counts.get(name) ?? 0) + 1);
  return counts;
}
