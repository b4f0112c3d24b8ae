import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readlinkSync, rmSync, statSync, truncateSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { useLab } from "../support/use-lab.js";

const listFiles = "find . -type f | LC_ALL=C sort";

test("the workdir reaches every node, without ignored files and secrets, and says which it held back", async () => {
  const lab = useLab();
  lab.write({
    "a b.txt": "",
    ".gitignore": "*.ckpt",
    "big.ckpt": "",
    ".env": "",
    "keys/id_rsa": "",
    "keys/named.pem": "",
  });
  lab.write({ "run.sh": `#!/bin/sh\n${listFiles}` }, 0o755);
  const { stderr } = await lab.run(
    "launch",
    "-c",
    "c",
    lab.task({ num_nodes: 2, workdir: ".", file_mounts: { "./cert.pem": "keys/named.pem" }, run: "./run.sh" }),
  );
  expect(stderr).toContain(`Held back from ${lab.project} as likely secrets: .env, keys/id_rsa, keys/named.pem.`);
  for (const rank of "01") {
    expect(await lab.ok("logs", "c", "--raw", "--rank", rank)).toBe("./.gitignore\n./a b.txt\n./cert.pem\n./run.sh\n");
  }
});

test("a file deleted here goes from the node, also after down, and the job's own files stay", async () => {
  const lab = useLab();
  lab.write({ stays: "", first: "", second: "" });
  await lab.ok("launch", "-c", "c", "--workdir", ".", "touch made");
  rmSync(lab.path("first"));
  expect(await lab.ok("exec", "c", "--workdir", ".", listFiles)).toBe("./made\n./second\n./stays\n");
  await lab.ok("down", "c", "-y");
  rmSync(lab.path("second"));
  expect(await lab.ok("launch", "-c", "c", "--workdir", ".", listFiles)).toBe("./stays\n");
});

test("relative destinations lie in the workdir and ~ is the cluster's home", async () => {
  const lab = useLab();
  lab.write({ "data/x": "1\n", "conf.txt": "2\n" });
  const file_mounts = { "./in": "data", "deep/er": "data", "~/.config/app.txt": "./conf.txt" };
  expect(
    await lab.ok("launch", lab.task({ file_mounts, run: "cat in/x ~/sky_workdir/deep/er/x ~/.config/app.txt" })),
  ).toBe("1\n1\n2\n");
  expect(existsSync(`${lab.userHome}/.config/app.txt`)).toBe(false);
  expect((await lab.run("launch", lab.task({ file_mounts: { "~/../../x": "data" }, run: "true" }))).stderr).toContain(
    "leads out of the cluster's home",
  );
});

test("where no mount namespace is possible, an absolute mount says so", async () => {
  const lab = useLab();
  lab.write({ "../bin/unshare": "#!/bin/sh\necho 'unshare failed: Operation not permitted' >&2; exit 1" }, 0o755);
  const { code, stderr } = await lab.run("launch", lab.task({ file_mounts: { "/data": "." }, run: "true" }));
  expect(code).toBe(100);
  expect(stderr).toMatch(/Cannot mount at \/data: .*private mount namespace.*Operation not permitted.*such as ~\/data/);
});

test("a missing source is refused at its line, before there is a cluster", async () => {
  const lab = useLab();
  const { code, stderr } = await lab.run("launch", lab.task({ run: "true", workdir: "nowhere" }));
  expect([code, await lab.clusters()]).toEqual([1, []]);
  expect(stderr).toMatch(/task.yaml:2:1: workdir: .*nowhere does not exist/);
});

test("the workdir can be a branch, tag or commit of a repository", async () => {
  const lab = useLab();
  const git = (...args: string[]) =>
    execFileSync("git", ["-c", "user.name=t", "-c", "user.email=t@example.com", ...args], {
      cwd: lab.project,
      encoding: "utf8",
    });
  git("init", "-q");
  for (const version of ["one", "two", "three"]) {
    lab.write({ version });
    git("add", ".");
    git("commit", "-qm", version);
    git("tag", version);
  }
  const url = `file://${lab.project}`;
  expect(await lab.ok("launch", "-c", "c", lab.task({ workdir: url, run: "cat version" }))).toBe("three");
  expect(
    await lab.ok("exec", "c", lab.task({ workdir: { url, ref: "two" }, run: "cat version; git status --short" })),
  ).toBe("two");
  expect(
    await lab.ok("exec", "c", "--git-url", url, "--git-ref", git("rev-parse", "--short", "one").trim(), "cat version"),
  ).toBe("one");
  expect((await lab.run("exec", "c", "--git-url", url, "--git-ref", "--upload-pack=x", "true")).stderr).toContain(
    `Cannot get --upload-pack=x of ${url}`,
  );
});

test("a git token goes to the repository's server and nowhere else", async () => {
  const lab = useLab();
  const logins = new Set<string>();
  const server = createServer((request, response) => {
    logins.add(atob(request.headers.authorization?.split(" ")[1] ?? ""));
    response.writeHead(404).end();
  }).listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await once(server, "listening");
  const place = `127.0.0.1:${(server.address() as AddressInfo).port}/r.git`;
  const results = [
    await lab.start(["launch", "--git-url", `http://${place}`, "true"], { env: { GIT_TOKEN: "marker-env" } }).done,
    await lab.run("launch", "--git-url", `http://me:marker-url@${place}`, "true"),
  ];
  expect([...logins]).toEqual(["x-access-token:marker-env", "me:marker-url"]);
  expect([JSON.stringify(results).includes("marker-"), lab.filesHolding("marker-")]).toEqual([false, []]);
});

test("$SKYLIFT_OUT comes back from every node, even after down, and no file is lost to a clash", async () => {
  const lab = useLab();
  const run = `cd $SKYLIFT_OUT; mkdir parts; echo $SKYPILOT_NODE_RANK | tee parts/$SKYPILOT_NODE_RANK > clash; echo x | tee same @at > '-é \n'
    chmod 755 same; ln -s same link; ln -s /etc/hostname far; echo latin > $'caf\\xe9'`;
  expect((await lab.run("launch", "-c", "c", "--num-nodes", "2", "--down", run)).stderr).toContain(
    "kept as clash.node-1.",
  );
  await lab.ok("download", "c");
  const contents = ["parts/0", "parts/1", "clash", "clash.node-1", "@at", "-é \n"].map((path) =>
    lab.read(`out/${path}`),
  );
  expect(contents).toEqual(["0\n", "1\n", "0\n", "1\n", "x\n", "x\n"]);
  expect([
    statSync(lab.path("out/same")).mode & 0o777,
    readlinkSync(lab.path("out/link")),
    readlinkSync(lab.path("out/far")),
  ]).toEqual([0o755, "same", "/etc/hostname"]);
  if (process.platform === "linux") expect(lab.read("out/caf%E9")).toBe("latin\n");
  await lab.ok("download", "c", "1");
  await lab.ok("launch", "-c", "d", "true");
  expect(await lab.run("download", "d")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("left nothing in $SKYLIFT_OUT"),
  });
});

test("a long copy shows its progress", async () => {
  const lab = useLab();
  lab.write({ large: "" });
  truncateSync(lab.path("large"), 2 ** 31);
  const client = lab.start(["launch", "-c", "c", "--workdir", ".", "true"]);
  await expect.poll(client.stderr).toMatch(/Copying files \[[#.]{24}\] [\d.]+ .iB of 2 GiB/);
  await lab.ok("down", "c", "-y");
  expect(readdirSync(join(lab.home, "nodes"))).toEqual([]);
  await client.done;
});

test("a workdir inside a repository follows the rules above it, unless they ignore the workdir itself", async () => {
  const lab = useLab();
  lab.write({
    ".git/info/exclude": "*.tmp",
    ".gitignore": "*.ckpt\n/a/sub/data\nbuild/",
    "a/.gitignore": "/sub/x",
    "a/sub/.gitignore": "!best.ckpt\n.gitignore",
  });
  for (const file of ["m.ckpt", "best.ckpt", "data/f", "x", "deep/x", "t.tmp", "build/m.ckpt"]) {
    lab.write({ [`a/sub/${file}`]: "" });
  }
  expect(await lab.ok("launch", "--workdir", "a/sub", listFiles)).toBe("./best.ckpt\n./deep/x\n");
  expect(await lab.ok("launch", "--workdir", "a/sub/build", listFiles)).toBe("./m.ckpt\n");
});
