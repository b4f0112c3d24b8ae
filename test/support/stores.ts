import { type ChildProcess, execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, symlinkSync } from "node:fs";
import { type AddressInfo, connect, createServer } from "node:net";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { findRclone } from "../../src/storage/install.js";
import type { Lab } from "./lab.js";
import { pythonEnvironment } from "./python.js";

async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  server.close();
  return port;
}

function isListening(port: number): Promise<boolean> {
  return new Promise((settle) => {
    const socket = connect(port, "127.0.0.1", () => settle(socket.destroy() !== undefined)).on("error", () =>
      settle(false),
    );
  });
}

// Azurite's documented account for development.
const azureKey = "Eby8vdM02xNOcqFlqUwJPLlmEtlCDXJ1OUzFT50uSRZ6IFsuFq2UVErCz4I6tq/K1SZFPTOtr/KBHBeksoGMGw==";

export const s3Keys = {
  AWS_ACCESS_KEY_ID: "test",
  AWS_SECRET_ACCESS_KEY: "secret-marker-of-s3",
  AWS_DEFAULT_REGION: "us-east-1",
  AWS_EC2_METADATA_DISABLED: "true",
};

/** Gives the lab an rclone, so that each test need not download one. */
export async function lendRclone(lab: Lab): Promise<void> {
  symlinkSync(await findRclone(resolve(".cache/rclone")), join(lab.root, "bin/rclone"));
}

/** moto, fake-gcs-server and Azurite on loopback, installed on first use. */
export class StoreRig {
  env: Record<string, string | undefined> = {};
  private readonly children: ChildProcess[] = [];
  private readonly python = pythonEnvironment(resolve(".cache/python-stores"), ["moto[server]", "azure-storage-blob"]);

  async start(): Promise<void> {
    const [azurite, gcs] = [
      resolve(".cache/azurite/node_modules/.bin/azurite-blob"),
      resolve(".cache/go/fake-gcs-server"),
    ];
    mkdirSync(".cache/azurite", { recursive: true });
    if (!existsSync(azurite)) {
      execFileSync("npm", ["install", "--silent", "--ignore-scripts", "--prefix", ".cache/azurite", "azurite@3.35.0"]);
    }
    if (!existsSync(gcs)) {
      execFileSync("go", ["install", "github.com/fsouza/fake-gcs-server@v1.56.1"], {
        env: { ...process.env, GOBIN: resolve(".cache/go") },
      });
    }
    const [s3, google, azure] = await Promise.all([
      this.serve((port) => [`${this.python}/bin/moto_server`, "-H", "127.0.0.1", "-p", port]),
      this.serve((port) => [
        gcs,
        "-scheme=http",
        "-backend=memory",
        "-host=127.0.0.1",
        `-port=${port}`,
        `-external-url=http://127.0.0.1:${port}`,
        `-public-host=127.0.0.1:${port}`,
      ]),
      this.serve((port) => [
        azurite,
        "--blobHost",
        "127.0.0.1",
        "--blobPort",
        port,
        "--inMemoryPersistence",
        "--disableTelemetry",
        "--skipApiVersionCheck",
        "--silent",
      ]),
    ]);
    this.env = {
      AWS_ENDPOINT_URL: s3,
      ...s3Keys,
      STORAGE_EMULATOR_HOST: google,
      AZURE_STORAGE_CONNECTION_STRING: `DefaultEndpointsProtocol=http;AccountName=devstoreaccount1;AccountKey=${azureKey};BlobEndpoint=${azure}/devstoreaccount1;`,
    };
  }

  /** A second moto, with the bucket "bkt", for hosts that reach only the hub. Gives the variables for it. */
  async startS3In(hub: string[]): Promise<Record<string, string | undefined>> {
    const [file = "", ...enter] = hub;
    const endpoint = "http://10.77.0.1:5000";
    this.children.push(
      spawn(file, [...enter, `${this.python}/bin/moto_server`, "-H", "10.77.0.1", "-p", "5000"], { stdio: "ignore" }),
    );
    const put = [
      "-sf",
      "--noproxy",
      "*",
      "--retry",
      "60",
      "--retry-delay",
      "1",
      "--retry-connrefused",
      "-XPUT",
      `${endpoint}/bkt`,
    ];
    await promisify(execFile)(file, [...enter, "curl", ...put]);
    return { ...s3Keys, AWS_ENDPOINT_URL: endpoint };
  }

  /** Runs Python with the vendors' own clients as `s3` and `azure`, and gives what it prints. */
  async vendor(script: string): Promise<string> {
    const prelude = `import boto3, json, os
from azure.storage.blob import BlobServiceClient
s3 = boto3.client("s3")
azure = BlobServiceClient.from_connection_string(os.environ["AZURE_STORAGE_CONNECTION_STRING"])`;
    return (
      await promisify(execFile)(`${this.python}/bin/python`, ["-c", `${prelude}\n${script}`], {
        env: { ...process.env, ...this.env },
      })
    ).stdout;
  }

  async makeBucket(name: string): Promise<void> {
    await this.vendor(`s3.create_bucket(Bucket="${name}"); azure.create_container("${name}")`);
    const headers = { "content-type": "application/json" };
    await fetch(`${this.env.STORAGE_EMULATOR_HOST}/storage/v1/b?project=test`, {
      method: "POST",
      headers,
      body: JSON.stringify({ name }),
    });
  }

  stop(): void {
    for (const child of this.children) child.kill("SIGKILL");
  }

  private async serve(command: (port: string) => string[]): Promise<string> {
    const port = await freePort();
    const [file = "", ...args] = command(String(port));
    const child = spawn(file, args, { cwd: ".cache", stdio: "ignore" });
    this.children.push(child);
    while (!(await isListening(port))) {
      if (child.exitCode !== null) throw new Error(`${file} exited with ${child.exitCode}`);
      await sleep(100);
    }
    return `http://127.0.0.1:${port}`;
  }
}
