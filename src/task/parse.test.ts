import fc from "fast-check";
import { describe, expect, test } from "vitest";
import type { TaskOverrides } from "./overrides.js";
import { parseTaskFile, type Task } from "./parse.js";

function parse(text: string, overrides?: TaskOverrides): Task {
  const { tasks, problems } = parseTaskFile(text, overrides);
  problems.throwIfAny("t.yaml");
  return tasks[0] as Task;
}

const warnings = (text: string): string[] =>
  parseTaskFile(text).problems.warnings.map(({ line, column, message }) => `${line}:${column} ${message}`);

describe("variables are exported as PyYAML and Python would", () => {
  test.each([
    ...[
      ["true", "True"],
      ["yes", "True"],
      ["Off", "False"],
      ["y", "y"],
      ["n", "n"],
      ['""', ""],
      ['"3.10"', "3.10"],
      ["!!str 010", "010"],
    ],
    ...[
      ["010", "8"],
      ["0x1F", "31"],
      ["0b11", "3"],
      ["1_000", "1000"],
      ["1:30", "90"],
      ["-1:30", "-90"],
      ["08", "08"],
      ["0o10", "0o10"],
    ],
    ...[
      ["1e-4", "1e-4"],
      ["1.0e4", "1.0e4"],
      ["2024-01-02", "2024-01-02"],
      ["3.10", "3.1"],
      ["1.", "1.0"],
      [".5", "0.5"],
      ["1:30.5", "90.5"],
    ],
    ...[
      ["1.0e-4", "0.0001"],
      ["1.0e-5", "1e-05"],
      ["1.0e+16", "1e+16"],
      ["1.5e-10", "1.5e-10"],
      [".inf", "inf"],
      ["-0.0", "-0.0"],
    ],
    ...[
      ["123456789012345678901234567890", "123456789012345678901234567890"],
      ["$HOME/x", "$HOME/x"],
    ],
    ...[
      ["[1,a]", "[1, 'a']"],
      ["{a: 1}", "{'a': 1}"],
      [`["it's", null, "a\\nb", on]`, `["it's", None, 'a\\nb', True]`],
    ],
  ])("%s becomes %s", (written, exported) => {
    expect(parse(`envs:\n  V: ${written}`).envs).toEqual({ V: exported });
  });

  test("a change of spelling gets a warning, which never shows a secret", () => {
    expect(warnings("envs:\n  A: 3.10\n  B: 3.1\n  C: 1.0e-4\nsecrets:\n  D: 0123")).toEqual([
      "2:6 envs.A is exported as 3.1, not 3.10, because YAML reads it as a number. Put it in quotes to keep it.",
      "6:6 secrets.D is not exported as written, because YAML reads it as a number. Put it in quotes to keep it.",
    ]);
  });
});

describe("errors give the place and the fix", () => {
  test.each([
    ["run: x\nresouces: {}", /2:1: Unknown field "resouces". Did you mean "resources"\?/],
    ["resources:\n  acelerators: A100", /2:3: Unknown field "resources.acelerators". Did you mean "accelerators"\?/],
    ["Run: x", /1:1: .*Did you mean "run"/],
    ["accelerators: A100", /belongs under "resources"/],
    ["resources:\n  num_nodes: 2", /belongs at the top level/],
    [
      'num_nodes: "2"',
      /1:12: num_nodes must be a number or a map of keys and values, not the text "2". Remove the quotes/,
    ],
    ["num_nodes: 0", /must be at least 1/],
    ["num_nodes: 1025", /over the limit of 1024/],
    ["name: 123", /must be text, not the number 123. Put it in quotes/],
    ["name: my task", /1:7: name may hold letters/],
    ["run: [a, b]", /must be text, not a list. For several lines/],
    ["run: a\nrun: b", /2:1: "run" is already set on line 1/],
    ["run: |\n \techo", /2:1: .*This line is indented with a tab/],
    ["name:\u00A0a\nrun: x", /1:1: .*non-breaking/],
    ["envs:\n\u00A0\u00A0A: x", /2:1: .*non-breaking/],
    ["```yaml\nrun: x\n```", /1:1: .*Markdown fence/],
    ["envs:\n\tA: 1", /2:1: .*tab/],
    ["run: echo a: b", /1:6: This is not valid YAML.*quote/],
    ["envs:\n  1A: x", /2:3: envs.1A is not a variable name/],
    ['envs:\n  A: "a\\0b"', /NUL/],
    [`envs:\n  A: ${"x".repeat(121 * 1024)}`, /120 KiB/],
    ["resources:\n  accelerators: 4090:1", /2:17: .*the number 245401 \(YAML's reading of 4090:1\). Put it in quotes/],
    ["resources:\n  accelerators: A100:0", /count above 0/],
    ["resources:\n  memory: 16G", /2:11: resources.memory must be gigabytes such as/],
    ["resources:\n  disk_size: 100+", /must be a size/],
    ["resources:\n  ports: [80, 70000]", /2:15: resources.ports\[1\] must be ports from 1 to 65535/],
    ["resources:\n  use_spot: 'true'", /true or false/],
    ["resources:\n  infra: asw", /unknown provider "asw". Did you mean "aws"/],
    ["resources:\n  infra: aws\n  region: x", /2:10: .*cannot stand beside cloud, region or zone/],
    ["resources:\n  cloud: aws\n  any_of:\n    - infra: gcp", /4:14: .*cannot stand beside/],
    ["resources:\n  any_of: [{}]\n  ordered: [{}]", /Keep one of the two/],
    ["resources:\n  accelerators: [A, B]\n  any_of: [{}]", /cannot list alternatives/],
    ["resources:\n  any_of:\n    - any_of: []", /Unknown field/],
    ["resources:\n  labels: {a: 1}", /Put it in quotes/],
    ["resources:\n  autostop: {idle_minute: 3}", /Did you mean "idle_minutes"/],
    ["framework: troch", /Did you mean "torch"/],
    ["limits: {runtime: soon}", /a length of time/],
    ["file_mounts:\n  /a/: ./b", /must not end in "\/"/],
    ["file_mounts:\n  /a: {mode: MOUNT}", /neither a name nor a source/],
    ["file_mounts:\n  /a: {source: ./b}", /local source but no name/],
    ["file_mounts:\n  /a: {source: 's3://b', name: c}", /Remove the name/],
    ["workdir: .\nfile_mounts:\n  ~/sky_workdir: ./b", /where the workdir goes/],
    ["service:\n  replica_policy: {min_replicas: 1, max_replicas: 2}", /target_qps_per_replica/],
    ["service: {replicas: 1}\npool: {workers: 1}", /cannot stand beside "service"/],
    ["envs: {SKYPILOT_DOCKER_USERNAME: a}", /Add SKYPILOT_DOCKER_PASSWORD and SKYPILOT_DOCKER_SERVER/],
    ["name: g\nexecution: parallel\n---\nname: a\n---\nname: a", /6:1: Each task of a job group needs a name/],
    ["name: prep\nrun: x\n---\ndepends_on: [perp]", /Did you mean "prep"/],
    ["# nothing", /1:1: The file is empty/],
    ["just words", /A task is a map of fields/],
    ["run: *x", /No anchor &x/],
    ["envs: &a {A: *a}", /alias that repeats or holds itself/],
  ])("%.60s", (text, message) => {
    expect(() => parse(text)).toThrow(message);
  });

  test("aliases that multiply are refused at once", () => {
    const levels = Array.from({ length: 12 }, (_, n) => `  A${n + 1}: &a${n + 1} [${`*a${n}, `.repeat(9)}]`);
    expect(() => parse(`envs:\n  A0: &a0 x\n${levels.join("\n")}`)).toThrow(/expands to over/);
  });

  test("every fault is reported in one run", () => {
    expect(parseTaskFile("nmae: a\nnum_nodes: x\nrun: [1]").problems.errors.map(({ line }) => line)).toEqual([1, 2, 3]);
  });
});

test("accelerators take every form", () => {
  const read = (written: string) => {
    const { options, ordered } = parse(`resources:\n  accelerators: ${written}`).resources;
    return [options.map(({ accelerator }) => `${accelerator?.name}=${accelerator?.count}`).join(" "), ordered];
  };
  expect(
    ["L4", "L4:0.5", "{L4: 4}", "[L4, 'A100:8']", "{A100:1, H100:8}", "80GB+", "nvidia:16GB+:2"].map(read),
  ).toEqual([
    ...[
      ["L4=1", false],
      ["L4=0.5", false],
      ["L4=4", false],
      ["L4=1 A100=8", true],
    ],
    ...[
      ["A100=1 H100=8", false],
      ["80GB+=1", false],
      ["nvidia:16GB+=2", false],
    ],
  ]);
});

test("alternatives override the outer keys, and labels merge", () => {
  const text =
    "resources:\n  cpus: 4+\n  memory: 512Mi\n  labels: {a: b}\n  ordered:\n    - {infra: k8s/a/b, labels: {c: d}}\n    - {cloud: AWS, cpus: 2}";
  expect(parse(text).resources).toMatchObject({
    ordered: true,
    options: [
      {
        infra: { cloud: "kubernetes", region: "a/b" },
        cpus: { amount: 4, orMore: true },
        memory: { amount: 0.5 },
        labels: { a: "b", c: "d" },
      },
      { infra: { cloud: "aws" }, cpus: { amount: 2, orMore: false } },
    ],
  });
});

test("older spellings are read, with a warning", () => {
  const text =
    "resources:\n  gpus: T4\n  spot_recovery: failover\nexperimental:\n  config_overrides:\n    docker: {run_options: [-x]}";
  expect(parse(text).fields).toMatchObject({
    resources: { job_recovery: "FAILOVER" },
    config: { docker: { run_options: ["-x"] } },
  });
  expect(warnings(text)).toEqual([
    '3:3 "resources.spot_recovery" is now called "job_recovery". Rename it.',
    '5:3 "experimental.config_overrides" is now called "config". Rename it.',
  ]);
});

test("empty fields are unset, and merges and anchors work", () => {
  const task = parse(
    "envs:\nsetup:\nresources:\n  cpus:\n  any_of:\n    - &a {cpus: 2, memory: 4}\n    - {<<: *a, cpus: 8}",
  );
  expect(task.resources.options.map(({ cpus, memory }) => [cpus?.amount, memory?.amount])).toEqual([
    [2, 4],
    [8, 4],
  ]);
});

test("variables are substituted only where SkyPilot does it, after the overrides", () => {
  const text = `envs: {A: x, B: $A}\nworkdir: $A/\${A}/$NONE\nfile_mounts:\n  /$A: \${A:-d}\nrun: echo $A`;
  const { fields, envs } = parse(text, { envs: { A: "y" } });
  expect(fields).toMatchObject({ workdir: "y/y/$NONE", file_mounts: { "/y": "y:-d}" }, run: "echo $A" });
  expect(envs.B).toBe("$A");
});

test("overrides displace what they contradict, and a secret stays a secret", () => {
  const text =
    "resources:\n  cloud: aws\n  region: r\n  image_id: x\n  any_of: [{accelerators: A}, {accelerators: B}]\nsecrets: {S: null, T: null}";
  const task = parse(text, { resources: { infra: "local", accelerators: "C:2", image_id: null }, envs: { S: "s" } });
  expect(task.resources.options[1]).toEqual({ infra: { cloud: "local" }, accelerator: { name: "C", count: 2 } });
  expect([task.envs, task.secrets, task.needs]).toEqual([{}, { S: "s" }, [{ name: "T", field: "secrets" }]]);
});

test("a pipeline's header is no task, and empty documents are skipped", () => {
  const { tasks, isPipeline } = parseTaskFile("name: all\n---\nname: a\nrun: x\n---\n---\nname: b\nrun: y\n");
  expect([isPipeline, tasks.map(({ fields }) => fields.name)]).toEqual([true, ["a", "b"]]);
});

test("whatever the input, the parser gives a task or an error with a place, and never throws", () => {
  const keys = [
    "name",
    "resources",
    "envs",
    "secrets",
    "file_mounts",
    "any_of",
    "accelerators",
    "service",
    "run",
    "<<",
    "__proto__",
    "autostop",
  ];
  const tokens = fc.constantFrom(
    ...keys.map((key) => `${key}: `),
    ..."\n,\n  ,- ,[,],{,},&a ,*a,|,',---\n,1,0x_,x,null,!t ,? ,\t".split(","),
  );
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      fc.jsonValue({ maxDepth: 1 }),
      fc.array(tie("value")),
      fc.dictionary(fc.constantFrom(...keys), tie("value")),
    ),
  }));
  const texts = fc.oneof(
    fc.array(tokens, { maxLength: 25 }).map((parts) => parts.join("")),
    value.map((tree) => JSON.stringify(tree)),
  );
  fc.assert(
    fc.property(texts, (text) => {
      const { tasks, problems } = parseTaskFile(text);
      expect(tasks.length + problems.errors.length).toBeGreaterThan(0);
      expect(problems.errors.filter(({ line, column }) => !(line >= 1 && column >= 1))).toEqual([]);
    }),
    { seed: 2, numRuns: 1000 },
  );
});

const sweepOf = (params: string): string => `sweep: {metric: {name: l, goal: min}, params: {${params}}}\nrun: x`;

test("a sweep's choices get the warnings of envs, and a long integer stays exact", () => {
  const text = sweepOf("X: {choice: [3.10, 010, off, true, 1.0, 12345678901234567890]}");
  expect(warnings(text).map((line) => /as (.*?), because/.exec(line)?.[1])).toEqual([
    "3.1, not 3.10",
    "8, not 010",
    "False, not off",
  ]);
  expect(parse(text).fields.sweep?.params.X?.choice?.at(-1)).toBe("12345678901234567890");
});

test.each([
  [sweepOf("PATH: {int: [1, 2]}"), /PATH is set on every node/],
  [sweepOf("X: [1, 2]"), /\{choice: \[1, 2\]\}/],
  ["checkpoint: skylift://a", /checkpoint: \{store: URL\}/],
  ["checkpoint: {auto: true}", /such as 30s/],
  ["job_recovery: {}", /belongs under "resources"/],
  ["name: a\nrun: x\n---\nname: b\n---\ndepends_on: {a: [m], b: [./m]}", /both arrive at/],
])("%j is refused with its fix", (text, message) => {
  expect(() => parse(text)).toThrow(message);
});

test.each([
  ["name: p\nenvs: {A: b}\n---\nrun: x", /do not get its fields/],
  ["name: a-b\nrun: x\n---\n\uFEFFname: a_b\nrun: x", /TASK_A_B_/],
  ["name: a\nrun: x\n---\ndepends_on: {a: ['*.pt']}", /not expanded/],
])("the pipeline %j gets a warning", (text, message) => {
  parse(text);
  expect(warnings(text)).toEqual([expect.stringMatching(message)]);
});
