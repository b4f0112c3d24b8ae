import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { removeTree } from "../base/files.js";
import { UploadFilter } from "./filter.js";
import { toRaw } from "./raw-path.js";
import { DiskSource } from "./source.js";
import { DiskTarget } from "./target.js";
import { noProgress, transfer } from "./transfer.js";

function place() {
  const root = fs.mkdtempSync(join(tmpdir(), "skylift-sync-"));
  onTestFinished(() => removeTree(root));
  const [from, to] = [join(root, "from"), join(root, "to")];
  fs.mkdirSync(from);
  const write = (files: Record<string, string | Buffer>, into = from): void => {
    for (const [path, content] of Object.entries(files)) {
      fs.mkdirSync(dirname(join(into, path)), { recursive: true });
      fs.writeFileSync(join(into, path), content);
    }
  };
  const sync = async () => {
    const filter = new UploadFilter(toRaw(from));
    const target = new DiskTarget(to, join(root, "ledger"));
    let sentBytes = 0;
    const counted = {
      offer: target.offer.bind(target),
      finish: target.finish.bind(target),
      write: (pieces: Parameters<DiskTarget["write"]>[0]) => {
        for (const [, bytes] of pieces) sentBytes += bytes?.length ?? 0;
        return target.write(pieces);
      },
    };
    await transfer(new DiskSource(toRaw(from), filter), counted, noProgress()).finally(() => target.close());
    return { sentBytes, heldBack: filter.heldBack.paths.sort() };
  };
  return { root, from, to, write, sync };
}

/** Every path below `root`, with its mode and content. */
function snapshot(root: string, path = ""): Record<string, string> {
  const file = Buffer.concat([Buffer.from(root), Buffer.from(path, "latin1")]);
  const stats = fs.lstatSync(file);
  if (stats.isSymbolicLink()) return { [path]: `link ${fs.readlinkSync(file)}` };
  const mode = (stats.mode & 0o777).toString(8);
  if (stats.isFile()) return { [path]: `${mode} ${fs.readFileSync(file, "latin1")}` };
  return Object.assign(
    { [path]: `folder ${mode}` },
    ...fs.readdirSync(file, "latin1").map((name) => snapshot(root, `${path}/${name}`)),
  );
}

const filesOf = (root: string): string[] =>
  Object.entries(snapshot(root))
    .flatMap(([path, what]) => (what.startsWith("folder") || path.startsWith("/.git/") ? [] : path.slice(1)))
    .sort();

test("modes, links, empty folders, large files and odd names are kept", async () => {
  const { from, to, write, sync } = place();
  write({
    "a b/new\nline": "1",
    "-rf": "",
    "$(x)`y`'\"*": "2",
    "naïve 名.txt": "3",
    "locked/f": "4",
    "run.sh": "5",
    big: Buffer.alloc(1_500_001, "ab\0"),
  });
  if (process.platform === "linux") {
    fs.writeFileSync(Buffer.concat([Buffer.from(from), Buffer.from("/caf\xe9", "latin1")]), "6");
  }
  fs.mkdirSync(join(from, "empty"));
  for (const [name, target] of Object.entries({
    near: "run.sh",
    far: "/etc/hostname",
    dangling: "nowhere",
    loop: ".",
  })) {
    fs.symlinkSync(target, join(from, name));
  }
  for (const [path, mode] of Object.entries({ "run.sh": 0o777, "locked/f": 0o400, locked: 0o500 })) {
    fs.chmodSync(join(from, path), mode);
  }
  await sync();
  expect(snapshot(to)).toEqual(snapshot(from));
  expect((await sync()).sentBytes).toBe(0);
  expect(snapshot(to)).toEqual(snapshot(from));
});

test("content decides, not times", async () => {
  const { from, to, write, sync } = place();
  write({ touched: "same", edited: "aaaa", spoiled: "good" });
  fs.utimesSync(join(from, "edited"), 1000, 1000);
  await new Promise((wake) => setTimeout(wake, 2100));
  await sync();
  write({ touched: "same", edited: "bbbb" });
  fs.utimesSync(join(from, "edited"), 1000, 1000);
  write({ spoiled: "evil" }, to);
  expect((await sync()).sentBytes).toBe(8);
  expect(snapshot(to)).toEqual(snapshot(from));
});

test("a sync removes what it once put there, and leaves what the job made", async () => {
  const { root, from, to, write, sync } = place();
  write({ kept: "", gone: "", "shared/gone": "", "old/gone": "", "swapped/f": "" });
  await sync();
  write({ "shared/result": "", result: "", "../elsewhere/f": "not ours" }, to);
  fs.rmSync(join(to, "swapped"), { recursive: true });
  fs.symlinkSync("../elsewhere", join(to, "swapped"));
  for (const path of ["gone", "shared", "old", "swapped"]) fs.rmSync(join(from, path), { recursive: true });
  await sync();
  expect(filesOf(to)).toEqual(["kept", "result", "shared/result", "swapped"]);
  expect([fs.existsSync(join(to, "old")), fs.existsSync(join(root, "elsewhere/f"))]).toEqual([false, true]);
});

test("after any changes, the copy equals the original", async () => {
  const path = fc.array(fc.constantFrom("a", "b"), { minLength: 1, maxLength: 3 }).map((parts) => parts.join("/"));
  const change = fc.tuple(path, fc.constantFrom("file", "folder", "link", "remove"), fc.string({ maxLength: 2 }));
  await fc.assert(
    fc.asyncProperty(fc.array(fc.array(change), { minLength: 1, maxLength: 4 }), async (rounds) => {
      const { from, to, write, sync } = place();
      for (const changes of rounds) {
        for (const [name, kind, content] of changes) {
          const parts = name.split("/");
          const parents = parts.slice(1).map((_, end) => join(from, ...parts.slice(0, end + 1)));
          for (const parent of parents) {
            if (fs.lstatSync(parent, { throwIfNoEntry: false })?.isDirectory() === false) fs.unlinkSync(parent);
            fs.mkdirSync(parent, { recursive: true });
          }
          fs.rmSync(join(from, name), { recursive: true, force: true });
          if (kind === "file") write({ [name]: content });
          if (kind === "folder") fs.mkdirSync(join(from, name));
          if (kind === "link") fs.symlinkSync("..", join(from, name));
        }
        await sync();
        expect(snapshot(to)).toEqual(snapshot(from));
      }
    }),
    { seed: 7, numRuns: 150 },
  );
});

test("ignore rules leave out exactly what git would", async () => {
  const tree = ["x.log", "y", "Y.LOG", "a/x.log", "a/y", "a/b/x.log", "a/b/y", "b/y", "b/a/y", "[c]/y", "[c]/b/y"];
  const pattern = fc.constantFrom(
    "*.log",
    "y",
    "/y",
    "a",
    "b/",
    "a/b",
    "/b",
    "a/*",
    "**/b/y",
    "a/**",
    "*",
    "*/",
    "?",
    "[xy]*",
    "x.log ",
    "#y",
  );
  const rules = fc
    .array(
      fc.tuple(fc.constantFrom("", "", "!"), pattern).map((parts) => parts.join("")),
      { maxLength: 4 },
    )
    .map((lines) => lines.join("\n"));
  await fc.assert(
    fc.asyncProperty(rules, rules, rules, rules, async (top, nested, odd, excluded) => {
      const { from, to, write, sync } = place();
      const git = (...args: string[]): string =>
        execFileSync("git", ["-c", "core.excludesFile=/dev/null", ...args], { cwd: from, encoding: "utf8" });
      git("init", "-q", "--template=");
      write(Object.fromEntries(tree.map((file) => [file, ""])));
      write({ ".gitignore": top, "a/.gitignore": nested, "[c]/.gitignore": odd, ".git/info/exclude": excluded });
      await sync();
      expect(filesOf(to)).toEqual(
        git("ls-files", "-z", "--others", "--exclude-standard").split("\0").filter(Boolean).sort(),
      );
    }),
    { seed: 8, numRuns: 200 },
  );
});

test(".skyignore replaces .gitignore, however it was saved", async () => {
  const { to, write, sync } = place();
  write({
    ".skyignore": Buffer.from("\uFEFFdonnées\r\n.*ignore\r\n", "utf16le"),
    ".gitignore": "kept",
    kept: "",
    "données/f": "",
  });
  await sync();
  expect(filesOf(to)).toEqual(["kept"]);
});

test("secret files stay home unless they are named", async () => {
  const { to, write, sync } = place();
  const secrets = [
    ".env",
    ".env.local",
    ".env.test.local",
    ".env.production",
    ".env.development",
    "deep/a.pem",
    "a.key",
    "id_rsa",
    "id_rsa.pub",
  ];
  const more = ["id_ed25519", "id_ed25519.pub", "credentials.json", ".netrc", ".git-credentials"];
  write(
    Object.fromEntries(
      [...secrets, ...more, ".aws/config", ".ssh/config", ".env.example", "ca.pem"].map((name) => [name, ""]),
    ),
  );
  write({ ".skyignore": "!deep/*\n!ca.pem" });
  expect((await sync()).heldBack).toEqual([...secrets, ...more, ".aws", ".ssh"].sort());
  expect(filesOf(to)).toEqual([".env.example", ".skyignore", "ca.pem"]);
});

test.each(["../up", "/abs", "a/../../up", "link/inside", "missing/f"])("a source cannot write to %s", async (path) => {
  const target = new DiskTarget(place().to);
  await target.offer([
    ["", "folder", 0o755, 0, 0, ""],
    ["a", "folder", 0o755, 0, 0, ""],
    ["link", "link", 0, 0, 0, ".."],
  ]);
  await expect(target.offer([[path, "file", 0o644, 0, 0, ""]])).rejects.toThrow(/out of place/);
});
