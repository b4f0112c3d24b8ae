import { existsSync, readdirSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { resolve } from "node:path";
import sharp from "sharp";
import { beforeAll, expect, test } from "vitest";
import type { Dataset } from "../../src/sdk/index.js";
import { byName, expectRoundTrips, picture, type Reader, shardReader } from "../support/datasets.js";
import { rssMb } from "../support/lab.js";
import { pythonEnvironment } from "../support/python.js";
import { useLab } from "../support/use-lab.js";

let read: Reader;
beforeAll(() => {
  read = shardReader(
    pythonEnvironment(resolve(".cache/python-readers"), [
      "webdataset",
      "tfrecord",
      "lmdb",
      "msgpack",
      "h5py",
      "pillow",
    ]),
  );
}, 600_000);

test.each(["webdataset", "tfrecord", "lmdb", "hdf5"])(
  "Python reads back exactly what was packed as %s",
  async (format) => {
    const lab = useLab();
    await expectRoundTrips(lab, format, read);
    expect(await lab.json("server", "status")).toMatchObject({ running: false });
  },
);

test("one seed gives the same bytes, and another a different split", async () => {
  const lab = useLab();
  for (let at = 0; at < 40; at++) lab.write({ [`texts/${at % 2}/${at}.txt`]: `text ${at}` });
  const pack = async (...flags: string[]) => {
    await lab.ok("data", "pack", "texts", "--out", "out", ...flags);
    return {
      bytes: readFileSync(lab.path("out/train-00000.tar")),
      names: (await read(lab.path("out"))).map(({ name }) => name),
    };
  };
  const [first, again, other, plain] = [
    await pack(),
    await pack("--seed", "0"),
    await pack("--seed", "1"),
    await pack("--no-shuffle"),
  ];
  expect(again).toEqual(first);
  expect(other.names.toSorted()).not.toEqual(first.names.toSorted());
  expect(plain.names).toEqual(first.names.toSorted());
  expect(plain.names).not.toEqual(first.names);
});

test("files that cannot be read are left out and reported, as text", async () => {
  const lab = useLab();
  const [jpeg, png] = [await picture(1, 200, 200), await picture(1, 200, 200, "png")];
  lab.write({
    "in/a/good.jpg": jpeg,
    "in/a/cut.jpg": jpeg.subarray(0, jpeg.length / 2),
    "in/a/cut.png": png.subarray(0, png.length * 0.99),
  });
  lab.write({ "in/a/empty.png": "", "in/a/notes.txt": "", "in/a/.DS_Store": "", 'in/=cmd"x.jpg': jpeg });
  symlinkSync("nowhere", lab.path("in/a/dangling.jpg"));
  symlinkSync("..", lab.path("in/a/loop"));
  const { code, stdout, stderr } = await lab.run("data", "pack", "in", "--out", "out");
  expect([code, stdout, stderr]).toEqual([
    0,
    expect.stringContaining("1 sample,"),
    "warning: 6 items could not be packed; out/unreadable.csv says why.\n",
  ]);
  expect(
    lab
      .read("out/unreadable.csv")
      .replace(/ \(.*\)/g, "")
      .trim()
      .split("\r\n")
      .sort(),
  ).toEqual([
    `"'=cmd""x.jpg","it is in no class's folder"`,
    ...["cut.jpg", "cut.png"].map((name) => `"a/${name}","it cannot be decoded as an image"`),
    '"a/dangling.jpg","there is no such file"',
    '"a/empty.png","it cannot be decoded as an image"',
    '"a/notes.txt","it is not an image"',
    "name,reason",
  ]);
});

test("a source's own splits are kept, and photos are turned upright when resized", async () => {
  const lab = useLab();
  const sideways = await sharp(await picture(1, 80, 40))
    .withMetadata({ orientation: 6 })
    .toBuffer();
  lab.write({ "in/Train/a/1.jpg": sideways, "in/Train/b/2.jpg": sideways, "in/validation/b/3.jpg": sideways });
  const splits = [
    { name: "train", label_counts: [1, 1] },
    { name: "val", label_counts: [0, 1] },
  ];
  expect(await lab.json("data", "inspect", "in")).toMatchObject({
    format: null,
    samples: 3,
    bytes: 3 * sideways.length,
    splits,
  });
  expect(await lab.json("data", "pack", "in", "--out", "out", "--resize", "20")).toMatchObject({
    splits,
    image_sizes: { min: [20, 40] },
  });
  expect(await read(lab.path("out"), "val")).toMatchObject([
    { name: "validation/b/3.jpg", label: "b", size: [20, 40] },
  ]);
});

test("VOC boxes count from 1, and a broken annotation is reported", async () => {
  const lab = useLab();
  const box = "<bndbox><xmin>11</xmin><ymin>21</ymin><xmax>30</xmax><ymax>500</ymax></bndbox>";
  const xml = `<?xml version="1.0" encoding="ISO-8859-1"?><annotation><filename>old.jpg</filename><object><name>vélo &amp; co</name>${box}</object></annotation>`;
  lab.write({
    "voc/Annotations/a.xml": Buffer.from(xml, "latin1"),
    "voc/Annotations/b.xml": "<annotation><object>",
    "voc/JPEGImages/a.jpg": await picture(1, 50, 60),
  });
  expect(await lab.json("data", "pack", "voc", "--out", "out")).toMatchObject({
    source_kind: "voc",
    samples: 1,
    unreadable: 1,
  });
  expect(await read(lab.path("out"))).toMatchObject([{ name: "a.jpg", boxes: [["vélo & co", 10, 20, 30, 60]] }]);
});

test("a CSV of files and labels works as a spreadsheet on Windows saved it", async () => {
  const lab = useLab();
  lab.write({ "pics/é.jpg": await picture(1, 9, 9), "pics/b.jpg": await picture(2, 9, 9) });
  const text =
    "Liste d'images;;\r\n;;\r\nFichier;Espèce;Prix \x80\r\npics\\é.jpg;chêne;1,5\r\n;;\r\npics\\b.jpg ;hêtre;2\r\npics\\gone.jpg;hêtre;3\r\n";
  lab.write({ "list.csv": Buffer.from(text, "latin1") });
  const { stderr } = await lab.run(
    "data",
    "pack",
    "list.csv",
    "--out",
    "out",
    "--split",
    "1",
    "--label-column",
    "espèce",
  );
  expect(stderr).toMatch(/was read as windows-1252.*1 item could not be packed/s);
  expect(byName(await read(lab.path("out")))).toMatchObject([
    { label: "hêtre", columns: { "Prix €": 2 } },
    { label: "chêne", columns: { "Prix €": 1.5 } },
  ]);
});

test("inspect finds a lost shard, and a pack replaces only its own files", async () => {
  const lab = useLab();
  lab.write({ "rows.csv": `a,label\n${"1,x\n".repeat(20)}`, "mine/keep.txt": "", "empty/.hidden": "" });
  const packed = await lab.json<Dataset>("data", "pack", "rows.csv", "--out", "out", "--format", "lmdb");
  expect(await lab.json("data", "inspect", "out")).toEqual(packed);
  expect(await lab.ok("data", "inspect", "out")).toMatch(
    /^lmdb, 20 samples, .*1 label\n.*train +16 .*0 +x +16 +2 +2\n.*a +int\n$/s,
  );
  const refusals: [string[], RegExp][] = [
    [["rows.csv", "--out", "mine"], /holds other files, such as keep.txt/],
    [["empty", "--out", "out"], /has nothing to pack/],
    [["mine", "--out", "mine/out"], /inside the source/],
    [["rows.csv", "--out", "out", "--label-column", "lable"], /Did you mean "label"/],
    [["rows.csv", "--out", "rows.csv/x"], /Cannot write to/],
    [["rows.csv", "--out", "out", "--split", "0"], /up to three shares/],
    [["nowhere", "--out", "out"], /no such file or folder/],
  ];
  for (const [args, message] of refusals) {
    expect(await lab.run("data", "pack", ...args)).toMatchObject({ code: 1, stderr: expect.stringMatching(message) });
  }
  expect(await lab.json("data", "inspect", "out")).toEqual(packed);
  rmSync(lab.path("out/val-00000.lmdb"), { recursive: true });
  expect((await lab.run("data", "inspect", "out")).stderr).toContain("missing or have changed size: val-00000.lmdb");
  await lab.ok("data", "pack", "rows.csv", "--out", "out", "--split", "1");
  expect(readdirSync(lab.path("out"))).toEqual(["dataset.json", "train-00000.tar"]);
});

test("a long pack shows progress in bounded memory, and Ctrl-C leaves nothing behind", async () => {
  const lab = useLab();
  lab.write({ "rows.csv": `text,label\n${`${"x".repeat(300)},a\n`.repeat(700_000)}` });
  const client = lab.start(["data", "pack", "rows.csv", "--out", "out"]);
  await expect.poll(client.stderr).toMatch(/Packing \[[#.]{24}\] \d+ of 700000/);
  // The source alone is 212 MB.
  expect(rssMb(client.child.pid ?? 0)).toBeLessThan(200);
  client.child.kill("SIGINT");
  expect([(await client.done).code, readdirSync(lab.path("out")), existsSync(lab.path("rows.csv"))]).toEqual([
    130,
    [],
    true,
  ]);
});
