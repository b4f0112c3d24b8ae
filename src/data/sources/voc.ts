import { existsSync, readFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { XMLParser } from "fast-xml-parser";
import * as z from "zod";
import { messageOf } from "../../base/errors.js";
import { decodeText } from "../../base/text-file.js";
import type { Corners, Reject, Sample, Source } from "../sample.js";
import { findChild, walkFiles } from "./files.js";

const coordinate = z
  .string()
  .min(1)
  .transform((text) => Number(text.replace(",", ".")))
  .pipe(z.number());
const bndbox = z.object({ xmin: coordinate, ymin: coordinate, xmax: coordinate, ymax: coordinate });
const vocSchema = z.object({
  annotation: z.object({
    filename: z.string().optional(),
    object: z.array(z.object({ name: z.string().min(1), bndbox })).default([]),
  }),
});
const parser = new XMLParser({ parseTagValue: false, isArray: (name) => name === "object" });
const imageEndings = ["jpg", "jpeg", "png", "webp", "bmp"].flatMap((ending) => [ending, ending.toUpperCase()]);

function readXml(file: string): unknown {
  const bytes = readFileSync(file);
  const declared = /^<\?xml[^>]*encoding=["'](?!utf-?(?:8|16))([\w-]+)/i.exec(bytes.toString("latin1", 0, 200))?.[1];
  return parser.parse(declared ? new TextDecoder(declared).decode(bytes) : decodeText(bytes, file), true);
}

/** Pascal VOC: an XML file for each image, in Annotations/ beside JPEGImages/, or next to the image. */
export function readVoc(root: string, images: string | undefined): Source {
  const annotations = findChild(root, "annotations") ?? root;
  const imageRoot = images ?? findChild(root, "jpegimages", "images") ?? annotations;

  function read(path: string): Sample | Reject {
    const name = relative(root, join(annotations, path));
    let annotation: z.output<typeof vocSchema>["annotation"] | undefined;
    try {
      annotation = vocSchema.safeParse(readXml(join(annotations, path))).data?.annotation;
    } catch (error) {
      return { name, reason: `it cannot be read as XML: ${messageOf(error)}` };
    }
    if (!annotation) return { name, reason: "it is not a VOC annotation whose objects each have a name and a bndbox" };
    // The file's own name comes first, since the one inside is often left over from before a rename.
    const candidates = [
      ...imageEndings.map((ending) => path.replace(/xml$/i, ending)),
      ...(annotation.filename ? [join(dirname(path), annotation.filename)] : []),
    ];
    const image = candidates.find((candidate) => existsSync(join(imageRoot, candidate)));
    if (image === undefined) return { name, reason: `its image is not in ${imageRoot}` };
    // VOC counts pixels from 1, and includes the last.
    const boxes = annotation.object.map(({ name: label, bndbox: box }) => ({
      label,
      corners: [box.xmin - 1, box.ymin - 1, box.xmax, box.ymax] as Corners,
    }));
    return { name: image, file: join(imageRoot, image), boxes };
  }

  function* items(): Generator<Sample | Reject> {
    for (const path of walkFiles(annotations, "")) {
      if (typeof path !== "string") yield path;
      else if (/\.xml$/i.test(path)) yield read(path);
    }
  }
  return { kind: "voc", items: items() };
}
