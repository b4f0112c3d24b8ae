import { existsSync, readFileSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import * as z from "zod";
import { messageOf, SkyliftError } from "../../base/errors.js";
import { decodeText } from "../../base/text-file.js";
import { formatPath } from "../../task/problems.js";
import type { Reject, Sample, Source } from "../sample.js";

// The file is parsed whole, and a JavaScript string ends at about 512 MiB.
const maxBytes = 500 * 1024 * 1024;

const id = z.union([z.number(), z.string()]).transform(String);
const cocoSchema = z.object({
  images: z.array(z.object({ id, file_name: z.string() })),
  categories: z.array(z.object({ id, name: z.string() })),
  annotations: z.array(z.object({ image_id: id, category_id: id, bbox: z.unknown().optional() })).default([]),
});
const boxSchema = z.tuple([z.coerce.number(), z.coerce.number(), z.coerce.number().min(0), z.coerce.number().min(0)]);

function parse(file: string): z.output<typeof cocoSchema> {
  if (statSync(file).size > maxBytes) {
    throw new SkyliftError("invalid", `${file} is over the limit of 500 MiB. Split it, or remove its segmentations.`);
  }
  const text = decodeText(readFileSync(file), file);
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch (error) {
    throw new SkyliftError("invalid", `${file} is not valid JSON: ${messageOf(error)}. Export it again.`);
  }
  const { data, error } = cocoSchema.safeParse(json);
  if (data) return data;
  throw new SkyliftError(
    "invalid",
    `${file} is not in COCO's format: ${formatPath(error.issues[0]?.path ?? []) || "its top level"} is missing or of the wrong type.`,
  );
}

/** A COCO annotations file. Without `images`, the pictures are looked for where COCO and labelling tools put them. */
export function readCoco(file: string, images: string | undefined): Source {
  const coco = parse(file);
  const pathOf = (folder: string, name: string): string => resolve(folder, name.replaceAll("\\", "/"));
  const subset = basename(file).replace(/^.*_|\.json$/gi, "");
  const guesses = [dirname(file), dirname(dirname(file))].flatMap((folder) =>
    ["", "images", "data", subset, `images/${subset}`].map((part) => join(folder, part)),
  );
  const folder =
    images ??
    guesses.find((guess) => coco.images.slice(0, 20).some(({ file_name }) => existsSync(pathOf(guess, file_name))));
  if (folder === undefined) {
    throw new SkyliftError(
      "invalid",
      `The images that ${file} names are not near it. Name their folder with --images.`,
    );
  }
  const categories = new Map(coco.categories.map(({ id, name }) => [id, name]));

  function* items(from: string): Generator<Sample | Reject> {
    const samples = new Map(
      coco.images.map(({ id, file_name: name }) => [
        id,
        { name, file: pathOf(from, name), boxes: [] } as Required<Pick<Sample, "name" | "file" | "boxes">>,
      ]),
    );
    for (const [index, { image_id, category_id, bbox }] of coco.annotations.entries()) {
      const [sample, label, box] = [samples.get(image_id), categories.get(category_id), boxSchema.safeParse(bbox).data];
      if (sample && label !== undefined && box) {
        sample.boxes.push({ label, corners: [box[0], box[1], box[0] + box[2], box[1] + box[3]] });
      } else {
        yield {
          name: `annotations[${index}]`,
          reason: !sample
            ? `no image has the id ${image_id}`
            : box
              ? `no category has the id ${category_id}`
              : "its bbox is not x, y, width and height",
        };
      }
    }
    yield* samples.values();
  }
  return { kind: "coco", labels: [...categories.values()], items: items(folder) };
}
