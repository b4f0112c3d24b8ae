import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import type { Command } from "commander";
import { expect, test } from "vitest";
import { createProgram } from "../../src/cli/program.js";
import type { Validation } from "../../src/sdk/index.js";
import { resourcesSchema } from "../../src/task/schema/resources.js";
import { taskSchema } from "../../src/task/schema/task.js";
import { useLab } from "../support/use-lab.js";

test("validate reports on each file, and starts no server", async () => {
  const lab = useLab();
  lab.write({
    "good.yaml": "name: a\nworkdir: gone\nenvs: {KEY: }\nresources: {infra: aws/*/z, accelerators: [L4, 'T4:2']}",
    "bad.yaml": "run: x\n  y: z",
  });
  const { code, stdout } = await lab.run("validate", "--json", "good.yaml", "bad.yaml", "missing.yaml");
  const resources = [{ L4: 1 }, { T4: 2 }].map((accelerators) => ({ infra: "aws/*/z", accelerators, use_spot: false }));
  expect([code, JSON.parse(stdout)]).toMatchObject([
    1,
    [
      {
        file: "good.yaml",
        ok: true,
        errors: [],
        warnings: [{ line: 2 }],
        needs: ["KEY"],
        tasks: [{ name: "a", num_nodes: 1, resources }],
      },
      { file: "bad.yaml", ok: false, errors: [{ line: 1, column: 6 }] },
      { file: "missing.yaml", ok: false, errors: [{ message: expect.stringContaining("no such file") }] },
    ],
  ]);
  expect((await lab.json<Validation[]>("validate", "good.yaml", "--env", "KEY=1"))[0]?.needs).toEqual([]);
  expect(await lab.json("server", "status")).toMatchObject({ running: false });
});

test("a task and a config saved on Windows work as they are", async () => {
  const lab = useLab();
  const windows = (text: string) => Buffer.from(`\uFEFF${text.replaceAll("\n", "\r\n")}`, "utf16le");
  lab.write({
    "TASK.YML": windows("run: |\n  echo café\n  echo b\n"),
    [join(lab.home, "config.yaml")]: windows("# é\nallowed_clouds:\n  - Local\n"),
  });
  expect(await lab.ok("launch", "TASK.YML")).toBe("café\nb\n");
  expect(await lab.json("check")).toMatchObject([{ provider: "local", ok: true }]);
});

test("SkyPilot's config is read where Skylift has none, and flags win over files", async () => {
  const lab = useLab();
  lab.write({ "../user/.sky/config.yaml": "allowed_clouds: [ssh]\nsome_newer_section: {}\nadmin_policy: my.Policy" });
  expect((await lab.run("launch", "--infra", "local", "true")).stderr).toContain(
    "local is not among the config's allowed_clouds",
  );
  expect(await lab.run("launch", "--config", "allowed_clouds=[local]", "true")).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('"admin_policy" has no effect'),
  });
});

test("bad input gets its cause and no stack trace", async () => {
  const lab = useLab();
  lab.write({
    "latin.yaml": Buffer.from("run: é", "latin1"),
    "huge.yaml": "#".repeat(2 ** 20 + 1),
    "two.yaml": "run: a\n---\nrun: b",
    "needs.yaml": "secrets: {KEY: }",
  });
  lab.write({ "bad.env": "A=1\noops", "conf.yaml": "timeout: {}", "folder.yaml/x": "" });
  const cases: [string[], number, RegExp][] = [
    [["launch", "latin.yaml"], 1, /latin.yaml:1:6: .*not UTF-8/],
    [["launch", "huge.yaml"], 1, /over the limit of 1 MiB/],
    [["launch", "typo.yaml"], 1, /no such file/],
    [["launch", "folder.yaml"], 1, /it is a folder/],
    [["launch", "two.yaml"], 1, /pipeline of 2 tasks/],
    [["launch", "needs.yaml"], 1, /needs.yaml:1:11: secrets.KEY has no value. Pass --secret KEY/],
    [["launch", "--env-file", "bad.env", "true"], 1, /bad.env:2:1: Expected NAME=value/],
    [["launch", "--config", "conf.yaml", "true"], 1, /conf.yaml:1:1: .*Did you mean "timeouts"/],
    [["launch", "-c", "../x", "true"], 1, /cannot name a cluster/],
    [["launch", "--infra", "ssh/-oProxyCommand=x", "true"], 1, /must look like HOST/],
    [["launch", "--infra", "ssh", "true"], 1, /No SSH hosts are set up/],
    [["launch", "--gpus", "A100:x", "true"], 1, /must name a model/],
    [["launch", "--gpus", "2", "true"], 1, /must name a model/],
    [["launch", "--infra", "gpu-box", "true"], 1, /ssh\/gpu-box/],
    [["launch", "--outputs-dir", "bad.env/x", "true"], 2, /bad.env is not a folder/],
    [["serve", "up", "-d", "x.yaml"], 1, /no `serve` command/],
    [["exec", "c", "ls", "-la"], 2, /inside quotes with it, or after --/],
    [["exec", "c", "python", "x.py", "--name", "a"], 1, /--name was taken as Skylift's flag/],
    [["exec", "c", "--", "python", "-c", "print(1)"], 1, /^warning: The command's words are joined/],
    [["launch", "--env", "UNSET_IN_SHELL", "true"], 2, /your shell has no UNSET_IN_SHELL/],
    [["launch", "--num-nodes", "two"], 2, /whole number/],
    [["lanch"], 2, /Did you mean launch/],
    [["down"], 2, /name a cluster/],
    [["logs", "\x1b[2Jx"], 1, /no cluster named \\x1b\[2Jx/],
  ];
  for (const [args, code, message] of cases) {
    const result = await lab.run(...args);
    expect(result).toMatchObject({ code, stdout: "", stderr: expect.stringMatching(message) });
    expect(result.stderr).not.toMatch(/^\s+at /m);
  }
  expect(await lab.clusters()).toEqual([]);
});

test("bash completes commands, flags and cluster names", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "trainer");
  lab.write({ "../bin/skylift": `#!/bin/sh\nexec '${process.execPath}' '${resolve("dist/cli.cjs")}' "$@"` }, 0o755);
  const script = `eval "$(skylift completion bash)"; COMP_WORDS=(skylift "$@"); COMP_CWORD=$#; _skylift; echo "\${COMPREPLY[*]}"`;
  const complete = (...words: string[]) =>
    execFileSync("bash", ["-c", script, "bash", ...words], { env: lab.env, stdio: ["ignore", "pipe", "inherit"] })
      .toString()
      .trim();
  expect([
    complete("sta"),
    complete("server", "sto"),
    complete("launch", "--num"),
    complete("logs", "--rank", "0", "t"),
    complete("logs", "trainer", ""),
  ]).toEqual([...["status start", "stop", "--num-nodes", "trainer", ""]]);
});

test("the references name every command, flag and field", () => {
  const help = createProgram().createHelp();
  const words = (command: Command): string[] => [
    ...help.visibleOptions(command).flatMap(({ long }) => long ?? []),
    ...help.visibleCommands(command).flatMap((child) => [child.name(), ...words(child)]),
  ];
  const missing = (file: string, names: string[]) =>
    names.filter((name) => !new RegExp(`[\`/| ]${name}\\b`).test(readFileSync(file, "utf8")));
  expect(missing("docs/cli.md", words(createProgram()))).toEqual([]);
  expect(missing("docs/task-file.md", Object.keys({ ...taskSchema.shape, ...resourcesSchema.shape }))).toEqual([]);
});

test("a reader that stops early gets no stack trace", async () => {
  const client = useLab().start(["launch", "--help"]);
  client.child.stdout?.destroy();
  expect(await client.done).toMatchObject({ code: 141, stderr: "" });
});
