import * as z from "zod";
import { SkyliftError } from "../../base/errors.js";
import { expandTilde } from "../../base/home.js";
import { readTextFile } from "../../base/text-file.js";
import { check } from "../../task/check.js";
import { findSettingsFile, readOneDocument } from "../../task/config.js";
import { Problems } from "../../task/problems.js";

/** How to log in. What is missing comes from the user's SSH config. */
export interface Host {
  name: string;
  user?: string;
  port?: number;
  identityFile?: string;
  /** In place of ~/.ssh/config. */
  configFile?: string;
  connectTimeoutSeconds?: number;
}

export const groupsFileName = "ssh_node_pools.yaml";
const maxHostsPerGroup = 1024;
const addressRule = "must look like HOST, USER@HOST or USER@HOST:PORT.";

/** Reads `[user@]host[:port]`. Nothing in it can pass for an option of ssh, or mean anything to a shell. */
function parseAddress(text: string): Host | undefined {
  const match =
    /^(?:(\w[\w.@-]*)@)?(?:(\w[\w.-]*)(?::(\d{1,5}))?|\[([\da-f:.]+)\](?::(\d{1,5}))?|([\da-f]*:[\da-f]*:[\da-f:.]+))$/i.exec(
      text,
    );
  if (!match) return undefined;
  const port = match[3] ?? match[5];
  return {
    name: match[2] ?? match[4] ?? match[6] ?? "",
    user: match[1],
    port: port === undefined ? undefined : Number(port),
  };
}

export function parseHost(text: string): Host {
  const host = parseAddress(text);
  if (!host) throw new SkyliftError("invalid", `The host "${text}" ${addressRule}`);
  return host;
}

const address = z.string().refine((text) => parseAddress(text) !== undefined, addressRule);
const login = {
  user: z
    .string()
    .regex(/^\w[\w.@-]*$/, "is not a user name.")
    .nullish(),
  identity_file: z.string().nullish(),
  // SkyPilot wants it for sudo, which Skylift never uses.
  password: z.unknown().optional(),
};
const groupsSchema = z.record(
  z.string(),
  z.strictObject({
    ...login,
    hosts: z
      .array(z.union([address, z.strictObject({ ip: address, ...login })]))
      .min(1)
      .max(maxHostsPerGroup),
  }),
);

/** The host groups in Skylift's ssh_node_pools.yaml, or else in SkyPilot's. */
export function readGroups(home: string): Map<string, Host[]> {
  const file = findSettingsFile(home, groupsFileName);
  if (!file) return new Map();
  const problems = new Problems();
  const tree = readOneDocument(file, readTextFile(file), problems);
  const groups = tree && check(groupsSchema, tree, problems);
  problems.throwIfAny(file);
  return new Map(
    Object.entries(groups ?? {}).map(([name, group]) => [
      name,
      group.hosts.map((written): Host => {
        const entry = typeof written === "string" ? { ip: written } : written;
        const host = parseHost(entry.ip);
        const identityFile = entry.identity_file ?? group.identity_file;
        return {
          ...host,
          user: host.user ?? entry.user ?? group.user ?? undefined,
          identityFile: identityFile ? expandTilde(identityFile) : undefined,
        };
      }),
    ]),
  );
}
