import { accessSync, constants, existsSync, mkdirSync } from "node:fs";
import { homedir } from "node:os";
import { SkyliftError } from "../../base/errors.js";
import type { Remote } from "../../protocol/storage.js";
import { Buckets } from "../../storage/buckets.js";
import { presentRclone } from "../../storage/install.js";
import type { Program } from "../../storage/rclone.js";
import type { NodeDir } from "../node-dir.js";
import { endMarked } from "../processes.js";
import { program } from "../programs.js";

/** The node's rclone. */
export class Tools {
  private file: string | undefined;
  private swept: Promise<void> | undefined;

  constructor(private readonly node: NodeDir) {}

  async hasRclone(): Promise<boolean> {
    this.file ??= await presentRclone(this.node.base, this.node.env);
    return this.file !== undefined;
  }

  /** `mark` lets its process be found again. */
  async rclone(mark = this.node.marks.helper): Promise<Program> {
    if (!(await this.hasRclone())) throw new SkyliftError("invalid", "rclone has gone from the node. Launch again.");
    // The copies that an earlier agent began would race with this one's.
    this.swept ??= endMarked((other) => other === this.node.marks.helper, 0);
    await this.swept;
    mkdirSync(this.node.path("tmp"), { recursive: true });
    const env = {
      ...this.node.env,
      HOME: homedir(),
      TMPDIR: this.node.path("tmp"),
      SKYLIFT_PROCESS_MARK: String(mark),
    };
    return { file: this.file as string, env };
  }

  buckets(remote: Remote): Buckets {
    return new Buckets(
      () => this.rclone(),
      () => remote,
    );
  }
}

/** Why nothing can be mounted here, or null. */
export function whyNoFuse(): string | null {
  if (process.platform === "darwin")
    return existsSync("/Library/Filesystems/macfuse.fs") ? null : "macFUSE is not installed";
  try {
    accessSync("/dev/fuse", constants.R_OK | constants.W_OK);
  } catch {
    return existsSync("/dev/fuse") ? "the account may not open /dev/fuse" : "there is no /dev/fuse";
  }
  return program("fusermount3").startsWith("/") ? null : "there is no fusermount3, which the package fuse3 has";
}
