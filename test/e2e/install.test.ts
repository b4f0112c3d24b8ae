// The ways in which people get Skylift, each from a copy of the working tree and outside it.
import { execFile, execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync, symlinkSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, test } from "vitest";
import { useLab } from "../support/use-lab.js";

const root = mkdtempSync(join(tmpdir(), "skylift-install-"));
const repository = join(root, "repository");
const long = { timeout: 400_000 };
// What `npm test` sets for its scripts would make these installs part of the checkout's.
const outside = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(config_(local_)?prefix|package|lifecycle|command)/.test(name)),
);
outside.PATH = process.env.PATH?.split(":")
  .filter((folder) => !folder.includes("node_modules"))
  .join(":");
outside.npm_config_prefer_offline = "true";

async function run(cwd: string, command: string[], env = {}): Promise<string> {
  const [file = "", ...args] = command;
  return (await promisify(execFile)(file, args, { cwd, env: { ...outside, ...env } })).stdout;
}

beforeAll(async () => {
  const files = execFileSync("git", ["ls-files", "-z", "--cached", "--others", "--exclude-standard"], {
    encoding: "utf8",
  }).split("\0");
  for (const file of files.filter((path) => existsSync(path))) cpSync(file, join(repository, file));
  for (const args of [
    ["init", "-q"],
    ["add", "."],
    ["commit", "-qm", "copy"],
  ]) {
    await run(repository, ["git", "-c", "user.name=t", "-c", "user.email=t@example.com", ...args]);
  }
});

afterAll(() => rmSync(root, { recursive: true, force: true }));

async function expectLaunch(bin: string): Promise<void> {
  const lab = useLab({ cli: bin });
  lab.write({ "task.yaml": "run: echo installed | tee $SKYLIFT_OUT/x" });
  expect(await run(lab.project, [bin, "launch", "task.yaml", "--outputs-dir", "out"], lab.env)).toBe("installed\n");
  expect([lab.read("out/x"), await lab.ok("validate", "task.yaml")]).toEqual(["installed\n", "task.yaml: ok\n"]);
}

test(
  "npm start in a fresh clone trains on two nodes and brings the model back; its tarball installs anywhere",
  long,
  async () => {
    const clone = join(root, "clone");
    await run(root, ["git", "clone", "-q", repository, clone]);
    const lab = useLab();
    const output = await run(clone, ["npm", "start"], {
      SKYLIFT_HOME: lab.home,
      UV_CACHE_DIR: process.env.UV_CACHE_DIR ?? join(homedir(), ".cache/uv"),
    });
    expect(output).toMatch(/\[rank 1\] training on 718 of 1437 images/);
    expect(Number(/test accuracy: ([\d.]+)%/.exec(output)?.[1])).toBeGreaterThan(95);
    expect(statSync(join(clone, "out/model.npz")).size).toBeGreaterThan(30_000);
    expect(await lab.clusters()).toEqual([]);

    const tarball = join(root, (await run(clone, ["npm", "pack", "--silent", "--pack-destination", root])).trim());
    rmSync(clone, { recursive: true });
    await run(root, ["npm", "install", "--global", "--prefix", join(root, "global-tarball"), tarball]);
    await expectLaunch(join(root, "global-tarball/bin/skylift"));

    const project = join(root, "project");
    lab.write({ [join(project, "package.json")]: '{"type": "module"}' });
    await run(project, ["npm", "install", tarball]);
    await expectLaunch(join(project, "node_modules/.bin/skylift"));

    // The SDK, with its types.
    const program = `import { type JobStatus, Skylift, SkyliftError } from "skylift";
    const job = await new Skylift().launch({ run: "echo from the sdk" }, { autostop: { down: true } });
    for await (const line of job.logs()) console.log(line);
    const status: JobStatus = (await job.wait()).status;
    // @ts-expect-error
    const wrong: number = (await job.info()).status;
    console.log(status, (await new Skylift().validate("missing.yaml")).ok);
    const { samples } = await new Skylift().data.pack("rows.csv", { out: "packed", format: "hdf5" });
    await new Skylift().data.inspect("missing").catch((error) => console.log(samples, error instanceof SkyliftError));`;
    lab.write({ [join(project, "main.ts")]: program, [join(project, "rows.csv")]: "a\n1\n2" });
    await run(project, [
      resolve("node_modules/.bin/tsc"),
      "--strict",
      "--module",
      "nodenext",
      "--target",
      "es2022",
      "--typeRoots",
      resolve("node_modules/@types"),
      "--types",
      "node",
      "main.ts",
    ]);
    expect(await run(project, [process.execPath, "main.js"], lab.env)).toBe("from the sdk\nSUCCEEDED false\n2 true\n");
  },
);

test("a git URL installs into a project", long, async () => {
  const project = join(root, "from-git");
  mkdirSync(project);
  await run(project, ["npm", "init", "--yes"]);
  await run(project, ["npm", "install", `git+file://${repository}`]);
  await expectLaunch(join(project, "node_modules/.bin/skylift"));
});

test("a git URL installs globally", long, async () => {
  await run(root, [
    "npm",
    "install",
    "--global",
    "--install-links",
    "--prefix",
    join(root, "global-git"),
    `git+file://${repository}`,
  ]);
  await expectLaunch(join(root, "global-git/bin/skylift"));
});

/** Installs the Python package where there is no Node.js, and uses its command and its functions. */
async function expectPythonInstall(name: string, source: (pip: string[]) => Promise<string>): Promise<void> {
  const [environment, tools] = [join(root, name), join(root, `${name}-tools`)];
  await run(root, ["python3", "-m", "venv", environment]);
  mkdirSync(tools);
  for (const program of readdirSync("/usr/bin").concat(readdirSync("/bin"))) {
    const file = existsSync(`/usr/bin/${program}`) ? `/usr/bin/${program}` : `/bin/${program}`;
    if (!/^(node|npm|npx)/.test(program) && existsSync(file) && !existsSync(join(tools, program))) {
      symlinkSync(file, join(tools, program));
    }
  }
  const PATH = `${environment}/bin:${tools}`;
  const pip = ["env", `PATH=${PATH}`, "pip", "--quiet"];
  await run(root, [...pip, "install", await source(pip)]);
  const lab = useLab({ env: { PATH } });
  lab.hasManaged = true;
  cpSync("examples/functions", lab.project, { recursive: true });
  await expect(run(root, ["node", "--version"], lab.env)).rejects.toThrow("ENOENT");
  expect(await run(lab.project, ["python", "search.py"], lab.env)).toMatch(/\[node 1\] rate.*best rate: 0.1\n$/s);
  expect(await run(lab.project, ["skylift", "run", "app.py", "--steps=1000"], lab.env)).toBe("loss 0.000000\n");
  expect(lab.read("out/model.txt")).toBe("3.000\n");
  expect(await run(lab.project, ["skylift", "launch", "--down", "echo installed"], lab.env)).toBe("installed\n");
}

test("the Python wheel is all that a machine needs", long, () =>
  expectPythonInstall("from-wheel", async (pip) => {
    const folder = join(root, "wheels");
    await run(repository, [...pip, "wheel", "--no-deps", "--wheel-dir", folder, "./python"]);
    return join(folder, readdirSync(folder)[0] ?? "");
  }),
);

test("a git URL installs the Python package", long, () =>
  expectPythonInstall("python-from-git", async () => `git+file://${repository}#subdirectory=python`),
);
