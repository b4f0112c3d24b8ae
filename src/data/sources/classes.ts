import { join } from "node:path";
import type { Reject, Sample, Source } from "../sample.js";
import { isFolder, isImageName, listFolder, splitNamed, walkFiles } from "./files.js";

/** A folder with a folder for each class, or with train, val and test folders that each have those. */
export function readClassFolders(root: string): Source {
  const folders = listFolder(root).filter((name) => isFolder(join(root, name)));
  const splits = folders.length > 0 && folders.every(splitNamed) ? folders : [""];
  let hasImages = false;
  for (const path of walkFiles(root, "")) {
    hasImages = typeof path === "string" && isImageName(path);
    if (hasImages) break;
  }

  function* items(): Generator<Sample | Reject> {
    for (const split of splits) {
      const hasClasses = listFolder(join(root, split)).some((name) => isFolder(join(root, split, name)));
      for (const name of walkFiles(root, split)) {
        if (typeof name !== "string") {
          yield name;
          continue;
        }
        const [label, ...rest] = name.split("/").slice(split === "" ? 0 : 1);
        if (hasImages && !isImageName(name)) yield { name, reason: "it is not an image" };
        else if (hasClasses && rest.length === 0) yield { name, reason: "it is in no class's folder" };
        // Normalised, since macOS and Linux spell accents differently.
        else {
          yield {
            name,
            file: join(root, name),
            label: hasClasses ? label?.normalize() : undefined,
            split: splitNamed(split),
          };
        }
      }
    }
  }
  return { kind: "classes", items: items() };
}
