import type { Objects } from "../../src/storage/objects.js";

/** A store in which `before` decides when each call takes effect. */
export function memoryObjects(objects: Map<string, string>, before: () => Promise<unknown> = async () => {}): Objects {
  const unused = (): never => {
    throw new Error("It holds only text");
  };
  return {
    url: "memory",
    list: async (folder) => {
      await before();
      return new Map(
        [...objects].flatMap(([path, text]) =>
          path.startsWith(`${folder}/`) ? [[path.slice(folder.length + 1), text.length] as const] : [],
        ),
      );
    },
    getText: (path) => before().then(() => objects.get(path)),
    putText: (path, text) => before().then(() => void objects.set(path, text)),
    async remove(paths) {
      for (const path of paths) await before().then(() => objects.delete(path));
    },
    upload: unused,
    download: unused,
  };
}
