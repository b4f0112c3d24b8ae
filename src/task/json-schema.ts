import * as z from "zod";
import { headerSchema, taskSchema } from "./schema/task.js";

type Json = { [key: string]: unknown };
type ObjectSchema = Json & { properties: Record<string, Json> };

/** The schema that editors use, for one document of a task file. It admits every spelling that the parser does. */
export function taskJsonSchema(): Json {
  const options = { io: "input", target: "draft-7" } as const;
  const task = z.toJSONSchema(taskSchema, options) as ObjectSchema;
  const header = z.toJSONSchema(headerSchema, options) as ObjectSchema;
  const resources = task.properties.resources as ObjectSchema;
  const alternatives = ["any_of", "ordered"].map((key) => resources.properties[key]?.items as ObjectSchema);
  for (const { properties } of [resources, ...alternatives]) {
    properties.gpus = { ...properties.accelerators };
    properties.spot_recovery = { ...properties.job_recovery, description: "Now called job_recovery." };
  }
  task.properties = {
    ...header.properties,
    ...task.properties,
    dependson: { ...task.properties.depends_on },
    experimental: {
      type: "object",
      properties: { config_overrides: task.properties.config },
      additionalProperties: false,
    },
  };
  for (const { properties } of [resources, task]) {
    for (const [key, { description, ...field }] of Object.entries(properties)) {
      properties[key] = { description, anyOf: [field, { type: "null" }] };
    }
  }
  // Any YAML value can be exported as text.
  return { title: "Skylift task", ...task, definitions: { variable: {} } };
}
