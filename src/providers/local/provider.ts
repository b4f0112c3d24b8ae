import { execFile, spawn } from "node:child_process";
import { availableParallelism, totalmem } from "node:os";
import { SkyliftError } from "../../base/errors.js";
import type { Gpu } from "../../plan/offer.js";
import type { Infra } from "../../task/infra.js";
import { nvidiaSmiArgs, parseGpus } from "../gpus.js";
import type { Connection, Listing, Machine, Provider } from "../provider.js";
import { lastLine, Shell } from "../shell.js";
import { machineEnvironment } from "./environment.js";

const probeTimeoutMs = 20_000;

/** The server's own machine. Each node is an agent with a home of its own. */
export class LocalProvider implements Provider {
  readonly name = "local";
  readonly honours = [];
  readonly lastResort = true;
  readonly sharesDisk = true;

  constructor(private readonly home: string) {}

  check(): undefined {
    return undefined;
  }

  async offers({ region, zone }: Infra): Promise<Listing> {
    if ((region ?? zone) !== undefined) {
      throw new SkyliftError("invalid", 'local has no regions or zones. Write just "local".');
    }
    const gpus = await new Promise<Gpu[]>((resolve) => {
      execFile("nvidia-smi", nvidiaSmiArgs, { timeout: probeTimeoutMs }, (_, output) => resolve(parseGpus(output)));
    });
    const size = { cpus: availableParallelism(), memoryGb: Math.ceil(totalmem() / 1024 ** 3), gpus };
    const offer = {
      provider: this.name,
      infra: "local",
      host: "local",
      machine: "local",
      hourlyCost: 0,
      stackable: true,
      details: null,
    };
    return { offers: [{ ...offer, ...size }], unreachable: [] };
  }

  async create(): Promise<Machine> {
    return { ip: "127.0.0.1", handle: null };
  }

  /** The machine is the user's, and the agent has cleared up after itself. */
  async destroy(): Promise<void> {}

  async connect(): Promise<Connection> {
    const child = spawn("/bin/sh", { cwd: "/", detached: true, env: machineEnvironment(process.env) });
    const shell = new Shell(child, (stderr, error) => error?.message ?? (lastLine(stderr) || "its agent ended"));
    return { shell, baseDir: this.home, nodeProgram: process.execPath };
  }

  loginCommand(_: Machine, command: string[]): string[] {
    return command;
  }
}
