import type { Problems } from "./problems.js";
import { exportedText, type Mapping, nodeAt, type Tree } from "./tree.js";
import { surprises } from "./variables.js";

const reservedName = /^(PATH|HOME|(SKYLIFT|SKYPILOT)_.*)$/;

/** Catches parameters that would not reach a trial as they were written. */
export function readSweepParams(task: Mapping, problems: Problems): void {
  const params = nodeAt(task, ["sweep", "params"]);
  for (const [name, { key, value }] of params?.kind === "map" ? params.entries : []) {
    if (reservedName.test(name)) problems.error(key.at, `sweep.params.${name} is set on every node. Rename it.`);
    const choices = nodeAt(value, ["choice"]);
    for (const choice of choices?.kind === "list" ? choices.items : []) readChoice(name, choice, problems);
  }
}

function readChoice(name: string, choice: Tree, problems: Problems): void {
  if (choice.kind !== "scalar" || choice.value === null) return;
  const text = exportedText(choice);
  if (surprises(choice, text) && !/^(true|false)$/i.test(choice.source ?? "")) {
    problems.warn(
      choice.at,
      `sweep.params.${name} is exported as ${text}, not ${choice.source}, because of how YAML reads it. Put it in quotes to keep it.`,
    );
  }
  // As a number it would be rounded.
  if (typeof choice.value === "bigint" && !Number.isSafeInteger(Number(choice.value))) choice.value = text;
}
