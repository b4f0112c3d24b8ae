import { statfsSync } from "node:fs";
import { dirname } from "node:path";
import { SkyliftError } from "../../base/errors.js";
import { BlockWriter } from "../file-writer.js";
import type { Column, Example, Format } from "../sample.js";

type Library = typeof import("h5wasm/node");
type Group = InstanceType<Library["Group"]>;

const chunkBytes = 256 * 1024;

async function loadLibrary(): Promise<Library> {
  const library = await import("h5wasm/node").catch(() => {
    throw new SkyliftError(
      "invalid",
      "Writing HDF5 needs the package h5wasm. Reinstall Skylift with its optional dependencies.",
    );
  });
  (await library.ready).activate_throwing_error_handler();
  return library;
}

function put(
  group: Group,
  name: string,
  type: Column["type"],
  values: (number | string)[],
  shape = [values.length],
): void {
  // HDF5 ends a string at a NUL, and takes "/" and "." for paths.
  const data =
    type === "text"
      ? values.map((value) => String(value).replaceAll("\0", ""))
      : type === "int"
        ? BigInt64Array.from(values, BigInt)
        : Float64Array.from(values, Number);
  group.create_dataset({
    name: name.replace(/[%/\0]|^\.$/g, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase().padStart(2, "0")}`),
    data,
    shape,
  });
}

/** Arrays with a row for each sample. Files are joined in `data`, and file i lies from `offsets[i]` to `offsets[i + 1]`. */
export const hdf5: Format = {
  extension: "h5",
  async open(path, columns) {
    const { File } = await loadLibrary();
    const root = new File(path, "w");
    const rows: Omit<Example, "file">[] = [];
    const offsets = [0];
    let data: ReturnType<Group["create_dataset"]> | undefined;
    const writer = new BlockWriter((bytes) => {
      data ??= root.create_dataset({
        name: "data",
        data: new Uint8Array(0),
        shape: [0],
        maxshape: [null],
        chunks: [chunkBytes],
      });
      const start = data.shape?.[0] ?? 0;
      data.resize([start + bytes.length]);
      data.write_slice([[start, start + bytes.length]], new Uint8Array(bytes));
    });
    const guarded = (work: () => void): void => {
      try {
        work();
      } catch (error) {
        // The library's errors do not say what the system's was.
        throw statfsSync(dirname(path)).bavail === 0 ? Object.assign(new Error("no space"), { code: "ENOSPC" }) : error;
      }
    };

    function finish(): void {
      writer.flush();
      put(
        root,
        "names",
        "text",
        rows.map(({ name }) => name),
      );
      if (offsets.length > 1) put(root, "offsets", "int", offsets);
      if (rows[0]?.label !== undefined) {
        put(
          root,
          "labels",
          "int",
          rows.map(({ label = -1 }) => label),
        );
      }
      if (rows[0]?.boxes) {
        const boxes = rows.flatMap((row) => row.boxes ?? []);
        let count = 0;
        put(
          root,
          "boxes",
          "float",
          boxes.flatMap(({ corners }) => corners),
          [boxes.length, 4],
        );
        put(
          root,
          "box_labels",
          "int",
          boxes.map(({ label }) => label),
        );
        put(root, "box_offsets", "int", [0, ...rows.map((row) => (count += row.boxes?.length ?? 0))]);
      }
      const group = columns.length > 0 ? root.create_group("columns") : root;
      for (const [at, { name, type }] of columns.entries()) {
        put(
          group,
          name,
          type,
          rows.map(({ values }) => values[at] ?? ""),
        );
      }
      root.flush();
      root.close();
    }

    return {
      add({ file, ...row }) {
        rows.push(row);
        if (!file) return;
        guarded(() => writer.write(file.bytes));
        offsets.push(writer.size);
      },
      close: () => guarded(finish),
    };
  },
};
