import { readFile, stat } from "node:fs/promises";
import { extname } from "node:path";
import { errnoOf, messageOf, SkyliftError } from "../base/errors.js";
import type { Corners, Example } from "./sample.js";
import { isImageName } from "./sources/files.js";

type Size = [width: number, height: number];

export interface Transform {
  /** One number is the shorter side, with the shape kept. */
  resize?: number | Size;
  /** From the centre, after resizing. */
  crop?: Size;
}

export interface Loaded {
  file: NonNullable<Example["file"]>;
  /** Where a box of the original lies now. Undefined if nothing of it is left. */
  moveBox(corners: Corners): Corners | undefined;
}

const maxFileBytes = 1024 ** 3;
const jpegQuality = 90;
const readProblems: Record<string, string> = {
  ENOENT: "there is no such file",
  EACCES: "permission denied",
  ELOOP: "it is a link to itself",
};

let loading: Promise<typeof import("sharp").default> | undefined;

/** Throws a SkyliftError, unlike a file's own faults. */
function loadSharp(): NonNullable<typeof loading> {
  loading ??= import("sharp").then(
    ({ default: sharp }) => {
      // Each image is seen once, and several are worked on at a time.
      sharp.cache(false);
      sharp.concurrency(1);
      return sharp;
    },
    () =>
      Promise.reject(
        new SkyliftError(
          "invalid",
          "Packing images needs the package sharp. Reinstall Skylift with its optional dependencies.",
        ),
      ),
  );
  return loading;
}

async function read(path: string): Promise<Buffer> {
  try {
    const stats = await stat(path);
    if (!stats.isFile()) throw new Error("it is not a file");
    if (stats.size > maxFileBytes) throw new Error("it is over the limit of 1 GiB");
    return await readFile(path);
  } catch (error) {
    throw new Error(readProblems[errnoOf(error) ?? ""] ?? messageOf(error));
  }
}

/** Reads a file. An image is decoded to its end, so that a damaged one is found now and not during training. */
export async function loadFile(path: string, { resize, crop }: Transform, hasBoxes: boolean): Promise<Loaded> {
  const bytes = await read(path);
  const extension =
    extname(path)
      .slice(1)
      .toLowerCase()
      .replace(/[^a-z\d]/g, "") || "bin";
  const changes = resize !== undefined || crop !== undefined;
  // sharp cannot decode these, though every framework can.
  const opaque = !isImageName(path) || /^(bmp|ppm|pgm)$/.test(extension);
  if (opaque && !changes && !hasBoxes) return { file: { bytes, extension }, moveBox: (corners) => corners };

  const sharp = await loadSharp();
  try {
    // Boxes refer to the pixels as stored, so their images are not turned upright.
    const image = sharp(bytes, { failOn: "error", autoOrient: !hasBoxes });
    const metadata = await image.metadata();
    const original = hasBoxes || !changes ? metadata : metadata.autoOrient;
    const scale = typeof resize === "number" ? resize / Math.min(original.width, original.height) : 1;
    const scaled: Size =
      typeof resize === "object" ? resize : [Math.round(original.width * scale), Math.round(original.height * scale)];
    const [width, height] = crop ?? scaled;
    if (width > scaled[0] || height > scaled[1]) {
      throw new RangeError(`at ${scaled.join("x")} it is smaller than the crop; add --resize`);
    }
    const [left, top] = [Math.floor((scaled[0] - width) / 2), Math.floor((scaled[1] - height) / 2)];
    const moveBox = (corners: Corners): Corners | undefined => {
      const x = (value: number): number => Math.min(width, Math.max(0, (value * scaled[0]) / original.width - left));
      const y = (value: number): number => Math.min(height, Math.max(0, (value * scaled[1]) / original.height - top));
      const moved: Corners = [x(corners[0]), y(corners[1]), x(corners[2]), y(corners[3])];
      return moved[2] > moved[0] && moved[3] > moved[1] ? moved : undefined;
    };
    const isJpeg = metadata.format === "jpeg";
    if (!changes) {
      await image.resize(8, 8, { fit: "fill" }).raw().toBuffer();
      return {
        file: {
          bytes,
          extension: isJpeg ? "jpg" : metadata.format === "heif" ? "avif" : metadata.format,
          width,
          height,
        },
        moveBox,
      };
    }
    image.resize(...scaled, { fit: "fill" }).extract({ left, top, width, height });
    const encoded = await (isJpeg ? image.jpeg({ quality: jpegQuality }) : image.png()).toBuffer();
    return { file: { bytes: encoded, extension: isJpeg ? "jpg" : "png", width, height }, moveBox };
  } catch (error) {
    throw error instanceof RangeError
      ? error
      : new Error(`it cannot be decoded as an image (${messageOf(error).split("\n")[0]})`);
  }
}
