import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import type { Lab } from "../support/lab.js";
import { useLab } from "../support/use-lab.js";

/** Makes wheels/NAME-1-py3-none-any.whl, a package with one module and one command. */
function makeWheel(lab: Lab, name: string): string {
  const info = `${name}/${name}-1.dist-info`;
  lab.write({
    [`${name}/${name}.py`]: "def main():\n    print(__file__)\n",
    [`${info}/METADATA`]: `Metadata-Version: 2.1\nName: ${name}\nVersion: 1\n`,
    [`${info}/WHEEL`]: "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    [`${info}/entry_points.txt`]: `[console_scripts]\n${name} = ${name}:main\n`,
    [`${info}/RECORD`]: "",
  });
  mkdirSync(lab.path("wheels"), { recursive: true });
  const wheel = lab.path(`wheels/${name}-1-py3-none-any.whl`);
  execFileSync("python3", ["-m", "zipfile", "-c", wheel, `${name}.py`, `${name}-1.dist-info`], { cwd: lab.path(name) });
  return wheel;
}

test("pip and uv install into the cluster's own environment, never the user's", async () => {
  const lab = useLab();
  const [a, b, c, d] = ["by_pip", "by_module", "by_uv", "by_system"].map((name) => makeWheel(lab, name));
  const setup = `set -e; pip install -q --no-index ${a}; python -m pip install -q --no-index ${b}; uv pip install -q ${c}; uv pip install -q --system ${d}`;
  await lab.ok(
    "launch",
    "-c",
    "c",
    lab.task({ setup, run: "by_pip; by_module; by_uv; python3 -c 'import by_system; by_system.main()'" }),
  );
  const places = (await lab.ok("logs", "c", "--raw")).trim().split("\n");
  expect(places).toEqual(Array(4).fill(expect.stringContaining(`${lab.home}/nodes/c-`)));
  const find =
    "import importlib.util as u; print([u.find_spec(n) for n in ('by_pip', 'by_module', 'by_uv', 'by_system')])";
  expect(execFileSync("python3", ["-c", find], { env: lab.env, encoding: "utf8" })).toBe("[None, None, None, None]\n");
  expect(
    await lab.ok("exec", "c", `uv venv -q v; . v/bin/activate; pip install -q --no-index ${a}; v/bin/by_pip`),
  ).toContain("/sky_workdir/v/");
  // Another cluster has none of them, but has uv without installing it again.
  expect(
    await lab.ok("launch", `uv venv -q && uv pip install -q ${c} && .venv/bin/by_uv >/dev/null && python -c "${find}"`),
  ).toBe("[None, None, None, None]\n");
});

// Stands in for Miniforge's installer, with its flags, and for the calls of conda's shell interface.
const installer = `[ "$1 $2" = "-b -p" ] && mkdir -p "$3/bin" && cat > "$3/bin/conda" <<'END' && chmod +x "$3/bin/conda"
#!/bin/bash
case "$1 $2" in
  "shell.posix activate") echo "export CONDA_PREFIX='$CONDA_ENVS_PATH/$3'" ;;
  "shell.posix deactivate") echo "unset CONDA_PREFIX" ;;
  *) echo "conda $*" ;;
esac
END`;

test("conda is installed only when a script uses it, once, and its environments are the cluster's", async () => {
  let downloads = 0;
  const server = createServer((request, response) => {
    downloads++;
    response.writeHead(request.url === "/miniforge.sh" ? 200 : 404).end(installer);
  }).listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await once(server, "listening");
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const lab = useLab({ env: { SKYLIFT_CONDA_URL: `${origin}/miniforge.sh`, PATH: "/usr/bin:/bin" } });
  await lab.ok("launch", "-c", "a", "echo no conda here");
  expect([downloads, lab.filesHolding("shell.posix deactivate")]).toEqual([0, []]);
  const broken = await lab.run("exec", "a", "--env", `SKYLIFT_CONDA_URL=${origin}/missing`, "conda info");
  expect([broken.code, broken.stdout]).toEqual([100, expect.stringContaining("Cannot install conda on this node")]);

  const setup = "conda create -n env1; echo 'conda activate env1' >> ~/.bashrc";
  await lab.ok(
    "launch",
    "-c",
    "a",
    lab.task({ setup, run: "echo $CONDA_PREFIX; conda deactivate; conda install x 2>/dev/null" }),
  );
  const home = (await lab.clusters())[0]?.nodes[0]?.home;
  expect(await lab.ok("logs", "a", "--raw")).toBe(`${home}/.conda/envs/env1\nconda install x -p ${home}/.conda/base\n`);
  expect([await lab.ok("launch", "-c", "b", "conda info"), downloads]).toEqual(["conda info\n", 2]);
});

test("the account's git settings apply, and a job's changes to them stay in the cluster", async () => {
  const lab = useLab();
  lab.write({ "../user/.gitconfig": "[user]\nname = Mine\n" });
  expect(
    await lab.ok("launch", "git config user.name; git config --global user.name Other; readlink ~/.cache/pip"),
  ).toBe(`Mine\n${lab.userHome}/.cache/pip\n`);
  expect(readFileSync(`${lab.userHome}/.gitconfig`, "utf8")).toContain("Mine");
});

test("uv can come from a release archive", async () => {
  const lab = useLab({ env: { PATH: "/usr/bin:/bin" } });
  lab.write({ "uv-target/uv": '#!/bin/sh\necho "uv $*"' }, 0o755);
  execFileSync("tar", ["-czf", "uv.tar.gz", "uv-target"], { cwd: lab.project });
  expect(
    await lab.ok("launch", "--env", `SKYLIFT_UV_URL=file://${lab.path("uv.tar.gz")}`, "uvx ruff 2>/dev/null"),
  ).toBe("uv tool run ruff\n");
});
