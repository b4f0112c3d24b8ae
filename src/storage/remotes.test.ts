import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { decodePath, encodePath } from "./names.js";
import { portableRemote } from "./portable.js";
import { remoteFor } from "./remotes.js";
import { parseStoreUrl } from "./url.js";

function homeWith(files: Record<string, string>): string {
  const home = mkdtempSync(join(tmpdir(), "skylift-remotes-"));
  onTestFinished(() => rmSync(home, { recursive: true }));
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(home, path)), { recursive: true });
    writeFileSync(join(home, path), text);
  }
  return home;
}

const settings = (url: string, env: NodeJS.ProcessEnv, files = {}) =>
  remoteFor(parseStoreUrl(url), env, homeWith(files)).settings;
const portable = async (url: string, env: NodeJS.ProcessEnv, files = {}) =>
  (await portableRemote(parseStoreUrl(url), env, homeWith(files))).settings;

test("a node gets the keys of the one profile or login that is in use", async () => {
  const aws = {
    ".aws/credentials":
      "[default]\naws_access_key_id=a\naws_secret_access_key=b\n[lab]\naws_access_key_id=c\naws_secret_access_key=d\naws_session_token=e",
    ".aws/config": "[profile sso]\nsso_session = corp",
  };
  expect(await portable("s3://b", { AWS_PROFILE: "lab" }, aws)).toMatchObject({
    env_auth: "false",
    access_key_id: "c",
    secret_access_key: "d",
    session_token: "e",
  });
  expect(await portable("s3://b", {})).toMatchObject({ env_auth: "true" });
  const bin = homeWith({
    aws: `#!/bin/sh\necho '{"Version": 1, "AccessKeyId": "'$AWS_PROFILE'", "SecretAccessKey": "s"}'`,
  });
  await expect(portable("s3://b", { AWS_PROFILE: "sso", PATH: "/nowhere" }, aws)).rejects.toThrow(/aws sso login/);
  chmodSync(join(bin, "aws"), 0o755);
  expect(await portable("s3://b", { AWS_PROFILE: "sso", PATH: bin }, aws)).toMatchObject({ access_key_id: "sso" });

  const google = (key: object) =>
    portable("gs://b", {}, { ".config/gcloud/application_default_credentials.json": JSON.stringify(key) });
  expect(await google({ type: "service_account", project_id: "p" })).toMatchObject({
    project_number: "p",
    service_account_credentials: expect.stringContaining("service_account"),
  });
  expect(await google({ type: "authorized_user", client_id: "i", refresh_token: "r" })).toMatchObject({
    client_id: "i",
    token: expect.stringContaining('"refresh_token":"r"'),
  });
  await expect(google({ type: "external_account" })).rejects.toThrow(/cannot be sent to nodes/);
});

test("each store's endpoint comes from its usual files", () => {
  const aws = {
    ".aws/config": "[default]\nregion = us-west-1\n[profile lab]\nregion=eu-1\nendpoint_url = https://minio.example",
  };
  expect(settings("s3://b", {}, aws)).toMatchObject({ provider: "AWS", region: "us-west-1", endpoint: undefined });
  expect(settings("s3://b", { AWS_PROFILE: "lab" }, aws)).toMatchObject({
    provider: "Other",
    region: "eu-1",
    endpoint: "https://minio.example",
  });
  const cloudflare = {
    ".cloudflare/r2.credentials": "[r2]\naws_access_key_id=a\naws_secret_access_key=b",
    ".cloudflare/accountid": "\uFEFFabc1\r\n",
  };
  expect(settings("r2://b", {}, cloudflare).endpoint).toBe("https://abc1.r2.cloudflarestorage.com");
  expect(
    settings("cos://eu-de/b", {}, { ".ibm/credentials.yaml": "access_key_id: 0123\nsecret_access_key: 'b'" }),
  ).toMatchObject({
    access_key_id: "0123",
    secret_access_key: "b",
    endpoint: "https://s3.eu-de.cloud-object-storage.appdomain.cloud",
  });
  expect(() => settings("r2://b", {})).toThrow(/no credentials for R2.*r2.credentials/);
});

test("an Azure key is used only for its own account", () => {
  const env = {
    AZURE_STORAGE_ACCOUNT: "mine",
    AZURE_STORAGE_KEY: "k",
    AZURE_STORAGE_CONNECTION_STRING: "AccountName=second;AccountKey=k2",
  };
  const of = (account: string) => settings(`https://${account}.blob.core.windows.net/c`, env);
  expect([of("mine").key, of("second").connection_string]).toEqual(["k", env.AZURE_STORAGE_CONNECTION_STRING]);
  expect(of("other")).toEqual({ type: "azureblob", no_check_container: "true", account: "other", env_auth: "true" });
});

test.each([
  "s3://",
  "s3://-b",
  "s3://b/../other",
  "s3://b/a//c",
  "s3://b/a/.",
  "ftp://b",
  "cos://b",
  "https://a.blob.core.windows.net/c?sig=marker",
])("%s is refused", (url) => {
  expect(() => parseStoreUrl(url)).toThrow(/bucket|cannot be addressed|has a SAS token/);
  expect(() => parseStoreUrl(url)).not.toThrow(/marker/);
});

test("any name survives rclone's encoding", () => {
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom(..."a/\n\t\x7f␊␡‛／．é🚀") }), (path) => {
      expect(decodePath(encodePath(path))).toBe(path);
    }),
    { seed: 15 },
  );
});
