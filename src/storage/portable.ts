// Credentials that work on another machine: the keys for one store themselves, rather than the files that hold them.
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { SkyliftError } from "../base/errors.js";
import { readTextFile } from "../base/text-file.js";
import type { Remote } from "../protocol/storage.js";
import { iniSection, remoteFor } from "./remotes.js";
import type { StoreUrl } from "./url.js";

type Env = NodeJS.ProcessEnv;
type Settings = Remote["settings"];

const awsCliTimeoutMs = 30_000;

async function awsKeys(env: Env, home: string): Promise<Settings> {
  const keys = (id?: string, secret?: string, token?: string): Settings | undefined =>
    id && secret
      ? { env_auth: "false", access_key_id: id, secret_access_key: secret, session_token: token }
      : undefined;
  const name = env.AWS_PROFILE || "default";
  const profile = {
    ...iniSection(env.AWS_CONFIG_FILE || join(home, ".aws/config"), name === "default" ? name : `profile ${name}`),
    ...iniSection(env.AWS_SHARED_CREDENTIALS_FILE || join(home, ".aws/credentials"), name),
  };
  const isDerived = ["role_arn", "sso_session", "sso_start_url", "credential_process"].some((key) => key in profile);
  const written =
    keys(env.AWS_ACCESS_KEY_ID, env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN) ??
    (isDerived ? undefined : keys(profile.aws_access_key_id, profile.aws_secret_access_key, profile.aws_session_token));
  if (written || !isDerived) return written ?? {};
  try {
    const { stdout } = await promisify(execFile)("aws", ["configure", "export-credentials", "--format", "process"], {
      env: { ...env, HOME: home },
      timeout: awsCliTimeoutMs,
    });
    const { AccessKeyId, SecretAccessKey, SessionToken } = JSON.parse(stdout);
    return keys(AccessKeyId, SecretAccessKey, SessionToken) ?? {};
  } catch {
    throw new SkyliftError(
      "denied",
      `The AWS profile ${name} gives no keys for the nodes: \`aws configure export-credentials\` failed. Install the AWS CLI, or run \`aws sso login\`.`,
    );
  }
}

function googleKeys(env: Env, home: string): Settings {
  const folder = env.CLOUDSDK_CONFIG || join(home, ".config/gcloud");
  const file = env.GOOGLE_APPLICATION_CREDENTIALS || join(folder, "application_default_credentials.json");
  const project = env.GOOGLE_CLOUD_PROJECT || env.CLOUDSDK_CORE_PROJECT;
  if (env.STORAGE_EMULATOR_HOST) return { project_number: project ?? "emulator" };
  if (!env.GOOGLE_APPLICATION_CREDENTIALS && !existsSync(file)) return { project_number: project };
  const text = readTextFile(file);
  let key: Record<string, string | undefined> = {};
  try {
    key = JSON.parse(text) ?? {};
  } catch {
    // Reported below, without quoting a file that is a secret.
  }
  const common = { env_auth: "false", project_number: project ?? key.project_id ?? key.quota_project_id };
  if (key.type === "service_account") return { ...common, service_account_credentials: JSON.stringify(key) };
  if (key.type !== "authorized_user") {
    throw new SkyliftError(
      "denied",
      `${file} is neither a service account's key nor a user's login, so it cannot be sent to nodes. Run \`gcloud auth application-default login\`.`,
    );
  }
  // Long expired, so that rclone gets an access token of its own.
  const token = { access_token: "-", refresh_token: key.refresh_token, expiry: "2000-01-01T00:00:00Z" };
  return { ...common, client_id: key.client_id, client_secret: key.client_secret, token: JSON.stringify(token) };
}

function azureKeys({ env_auth }: Settings, env: Env): Settings {
  const { AZURE_TENANT_ID: tenant, AZURE_CLIENT_ID: client_id, AZURE_CLIENT_SECRET: client_secret } = env;
  return env_auth && tenant && client_id && client_secret
    ? { env_auth: "false", tenant, client_id, client_secret }
    : {};
}

/** Where the user has no keys, the node is left to use an identity of its own. */
export async function portableRemote(url: StoreUrl, env: Env, home: string): Promise<Remote> {
  const remote = remoteFor(url, env, home);
  const keys =
    url.store === "s3"
      ? await awsKeys(env, home)
      : url.store === "gcs"
        ? googleKeys(env, home)
        : azureKeys(remote.settings, env);
  const blanked = Object.keys(keys).flatMap((key) => (key === "env_auth" ? [] : [[key, ""]]));
  return {
    settings: { ...remote.settings, ...keys },
    anonymous: remote.anonymous && { ...Object.fromEntries(blanked), ...remote.anonymous },
    env: env.AWS_EC2_METADATA_DISABLED ? { AWS_EC2_METADATA_DISABLED: env.AWS_EC2_METADATA_DISABLED } : undefined,
    advice: `${remote.advice} Then launch again.`,
  };
}

/** The URL of a bucket that a task names with `name` and `store`. */
export function namedBucketUrl(store: string, name: string, env: Env): string | undefined {
  if (store === "azure") {
    const account =
      env.AZURE_STORAGE_ACCOUNT || /AccountName=(\w+)/i.exec(env.AZURE_STORAGE_CONNECTION_STRING ?? "")?.[1];
    if (account) return `https://${account}.blob.core.windows.net/${name}`;
    throw new SkyliftError("denied", `The container ${name} needs a storage account. Set AZURE_STORAGE_ACCOUNT.`);
  }
  const start = { s3: "s3://", gcs: "gs://", r2: "r2://", ibm: "cos://us-east/", skylift: "skylift://" }[store];
  return start && start + name;
}
