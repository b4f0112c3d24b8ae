import { Header } from "tar";
import { FileWriter } from "../file-writer.js";
import type { Format } from "../sample.js";
import { fieldsOf } from "./fields.js";

const block = 512;

/** A tar file in which a sample's parts are neighbours with one name: KEY.jpg, KEY.cls and KEY.json. */
export const webdataset: Format = {
  extension: "tar",
  open(path, columns) {
    const writer = new FileWriter(path);
    const put = (name: string, bytes: Buffer): void => {
      const header = Buffer.alloc(block);
      // With no time in it, the same input gives the same bytes.
      new Header({
        path: name,
        type: "File",
        size: bytes.length,
        mode: 0o644,
        uid: 0,
        gid: 0,
        mtime: new Date(0),
      }).encode(header);
      for (const part of [header, bytes, Buffer.alloc(-bytes.length & (block - 1))]) writer.write(part);
    };
    return {
      add(example, index) {
        const key = String(index).padStart(9, "0");
        const { file, label } = example;
        if (file) {
          put(`${key}.${/^(cls|json)$/.test(file.extension) ? "data." : ""}${file.extension.slice(0, 20)}`, file.bytes);
        }
        if (label !== undefined) put(`${key}.cls`, Buffer.from(String(label)));
        put(`${key}.json`, Buffer.from(JSON.stringify(fieldsOf(example, columns))));
      },
      close() {
        writer.write(Buffer.alloc(2 * block));
        writer.close();
      },
    };
  },
};
