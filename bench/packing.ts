import { linkSync, mkdirSync } from "node:fs";
import { picture } from "../test/support/datasets.js";
import type { Lab } from "../test/support/lab.js";

/** Prints the peak memory of `data pack` for a source and for one ten times its size. */
export async function packing(lab: Lab): Promise<void> {
  lab.write({ "peak.cjs": 'process.on("exit", () => console.error("peak", process.resourceUsage().maxRSS));' });
  const pack = async (source: string, format: string): Promise<string> => {
    const args = ["data", "pack", source, "--out", "packed", "--format", format];
    const start = performance.now();
    const { code, stderr } = await lab.start(args, { env: { NODE_OPTIONS: "--require ./peak.cjs" } }).done;
    if (code !== 0) throw new Error(stderr);
    const megabytes = (Number(/peak (\d+)/.exec(stderr)?.[1]) * 1024) / 1e6;
    return `${megabytes.toFixed(0)} MB in ${((performance.now() - start) / 1000).toFixed(1)} s`;
  };

  for (let label = 0; label < 10; label++) lab.write({ [`${label}.jpg`]: await picture(label, 64, 64) });
  for (const count of [5000, 50_000]) {
    for (let at = 0; at < count; at++) {
      mkdirSync(lab.path(`images${count}/${at % 10}`), { recursive: true });
      linkSync(lab.path(`${at % 10}.jpg`), lab.path(`images${count}/${at % 10}/${at}.jpg`));
    }
  }
  for (const count of [100_000, 1_000_000])
    lab.write({ [`rows${count}.csv`]: `x,y,label\n${"1.5,text,a\n".repeat(count)}` });

  console.log("\n| Packing | Peak memory | At ten times the size |\n|---|---|---|");
  console.log(
    `| 5,000 images, WebDataset | ${await pack("images5000", "webdataset")} | ${await pack("images50000", "webdataset")} |`,
  );
  console.log(
    `| 100,000 rows, HDF5 | ${await pack("rows100000.csv", "hdf5")} | ${await pack("rows1000000.csv", "hdf5")} |`,
  );
}
