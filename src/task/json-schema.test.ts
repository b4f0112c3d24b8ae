import { readFileSync } from "node:fs";
import { Ajv } from "ajv";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { taskJsonSchema } from "./json-schema.js";

const accepts = new Ajv({ strict: false }).compile(taskJsonSchema());

test.each(["examples/quickstart/task.yaml", "examples/torch-ddp/torchrun.yaml"])("the schema accepts %s", (file) => {
  expect(accepts(parse(readFileSync(file, "utf8")))).toBe(true);
});

test("the schema accepts what the parser is lenient about", () => {
  expect(accepts({ envs: { A: 1, B: null, C: [1] }, setup: null, resources: { gpus: "T4", cpus: null } })).toBe(true);
});

test.each([{ resouces: {} }, { num_nodes: "2" }, { resources: { cpu: 1 } }, { run: ["a"] }])(
  "the schema refuses %j",
  (task) => {
    expect(accepts(task)).toBe(false);
  },
);
