// Turns each store's usual credentials into the settings of an rclone remote.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { SkyliftError } from "../base/errors.js";
import { readTextFile } from "../base/text-file.js";
import type { Remote } from "../protocol/storage.js";
import { readOneDocument } from "../task/config.js";
import { Problems } from "../task/problems.js";
import { childOf, exportedText } from "../task/tree.js";
import type { StoreUrl } from "./url.js";

type Env = NodeJS.ProcessEnv;

/** One section of a file like ~/.aws/config. */
export function iniSection(file: string, name: string): Record<string, string> {
  const values: Record<string, string> = {};
  let current = "";
  for (const line of existsSync(file) ? readTextFile(file).split("\n") : []) {
    current = /^\s*\[\s*(.*?)\s*\]/.exec(line)?.[1] ?? current;
    const [, key, value = ""] = /^\s*(\w+)\s*=\s*(.*?)\s*$/.exec(line) ?? [];
    if (key && current === name) values[key.toLowerCase()] = value;
  }
  return values;
}

// A mistyped bucket must be an error, not a new bucket. And a key is its file's name, with nothing replaced.
const s3Base = { type: "s3", no_check_bucket: "true", encoding: "Raw" };

function s3(_: StoreUrl, env: Env, home: string): Remote {
  const name = env.AWS_PROFILE || "default";
  const profile = iniSection(
    env.AWS_CONFIG_FILE || join(home, ".aws/config"),
    name === "default" ? name : `profile ${name}`,
  );
  const endpoint = env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || profile.endpoint_url;
  const region = env.AWS_REGION || env.AWS_DEFAULT_REGION || profile.region;
  return {
    settings: { ...s3Base, provider: endpoint ? "Other" : "AWS", env_auth: "true", endpoint, region },
    anonymous: { env_auth: "false" },
    advice: "Run `aws configure` or `aws sso login`, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.",
  };
}

function r2(_: StoreUrl, __: Env, home: string): Remote {
  const [keysFile, accountFile] = [join(home, ".cloudflare/r2.credentials"), join(home, ".cloudflare/accountid")];
  const advice = `Put aws_access_key_id and aws_secret_access_key under [r2] in ${keysFile}, and the account's id in ${accountFile}.`;
  const {
    aws_access_key_id: access_key_id,
    aws_secret_access_key: secret_access_key,
    endpoint_url,
  } = iniSection(keysFile, "r2");
  const account = existsSync(accountFile) ? /^\s*([\da-z]+)\s*$/i.exec(readTextFile(accountFile))?.[1] : undefined;
  const endpoint = endpoint_url ?? (account && `https://${account}.r2.cloudflarestorage.com`);
  if (!access_key_id || !secret_access_key || !endpoint) {
    throw new SkyliftError("denied", `There are no credentials for R2. ${advice}`);
  }
  return {
    settings: { ...s3Base, provider: "Cloudflare", region: "auto", access_key_id, secret_access_key, endpoint },
    advice,
  };
}

function ibm({ realm }: StoreUrl, _: Env, home: string): Remote {
  const file = join(home, ".ibm/credentials.yaml");
  const advice = `Put the HMAC keys access_key_id and secret_access_key in ${file}.`;
  const problems = new Problems();
  const tree = existsSync(file) ? readOneDocument(file, readTextFile(file), problems) : undefined;
  problems.throwIfAny(file);
  const [access_key_id, secret_access_key, endpoint_url] = ["access_key_id", "secret_access_key", "endpoint_url"].map(
    (key) => {
      const value = childOf(tree, key);
      // As written: a key that happens to be all digits is no number.
      return value?.kind === "scalar" && value.value !== null ? (value.source ?? exportedText(value)) : undefined;
    },
  );
  if (!access_key_id || !secret_access_key) {
    throw new SkyliftError("denied", `There are no credentials for IBM COS. ${advice}`);
  }
  const endpoint = endpoint_url ?? `https://s3.${realm}.cloud-object-storage.appdomain.cloud`;
  return { settings: { ...s3Base, provider: "IBMCOS", access_key_id, secret_access_key, endpoint }, advice };
}

function gcs(_: StoreUrl, env: Env): Remote {
  const emulator = env.STORAGE_EMULATOR_HOST?.replace(/^(?!https?:)/, "http://").replace(/\/$/, "");
  const access = env.STORAGE_EMULATOR_HOST
    ? { anonymous: "true", endpoint: `${emulator}/storage/v1/` }
    : { env_auth: "true" };
  return {
    // Objects take their bucket's permissions, which uniform buckets insist on.
    settings: { type: "google cloud storage", no_check_bucket: "true", bucket_policy_only: "true", ...access },
    anonymous: { env_auth: "false", anonymous: "true" },
    advice: "Run `gcloud auth application-default login`, or set GOOGLE_APPLICATION_CREDENTIALS.",
  };
}

function azure({ realm: account, bucket }: StoreUrl, env: Env): Remote {
  const connection = env.AZURE_STORAGE_CONNECTION_STRING;
  // A key is for one account, and is never offered to another.
  const isOurs = (name: string | undefined): boolean => name?.toLowerCase() === account;
  const keyIsOurs = isOurs(env.AZURE_STORAGE_ACCOUNT || account);
  const sas = env.AZURE_STORAGE_SAS_TOKEN?.replace(/^\?/, "");
  let access: Remote["settings"] = { account, env_auth: "true" };
  if (isOurs(/(?:AccountName=|\/\/(?=\w+\.blob\.))(\w+)/i.exec(connection ?? "")?.[1])) {
    access = { connection_string: connection };
  } else if (keyIsOurs && env.AZURE_STORAGE_KEY) access = { account, key: env.AZURE_STORAGE_KEY };
  else if (keyIsOurs && sas) access = { sas_url: `https://${account}.blob.core.windows.net/${bucket}?${sas}` };
  return {
    settings: { type: "azureblob", no_check_container: "true", ...access },
    advice: "Run `az login`, or set AZURE_STORAGE_CONNECTION_STRING, AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.",
  };
}

/** `home` is the user's home folder. */
export function remoteFor(url: StoreUrl, env: Env, home: string): Remote {
  if (url.store === "skylift") throw new Error("The built-in store needs no credentials");
  return { s3, r2, ibm, gcs, azure }[url.store](url, env, home);
}
