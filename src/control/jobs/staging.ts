import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { explain, SkyliftError } from "../../base/errors.js";
import { removeTree } from "../../base/files.js";
import { inParallel } from "../../base/parallel.js";
import { JobFiles } from "../../state/job-files.js";
import type { ClusterRecord, JobRecord } from "../../state/records.js";
import type { Vault } from "../../state/vault.js";
import { nothingAt } from "../../storage/buckets.js";
import { bucketUrl, builtInPath } from "../../storage/url.js";
import { UploadFilter } from "../../sync/filter.js";
import { checkOut } from "../../sync/git.js";
import { toRaw } from "../../sync/raw-path.js";
import { DiskSource } from "../../sync/source.js";
import type { TransferProgress } from "../../sync/transfer.js";
import { nodeWorkdir } from "../../task/sources.js";
import type { Context } from "../context.js";
import { push } from "../nodes/files.js";
import type { Link } from "../nodes/link.js";
import type { ClusterMounts, MountSet, Remotes } from "../storage/mounts.js";
import { heldBackNotice, uploadSources } from "../storage/upload.js";

export interface JobSecrets {
  variables: Record<string, string>;
  git: Parameters<typeof checkOut>[1];
  /** By bucket. */
  remotes?: Remotes;
}

/** Null if there are none. */
export function sealSecrets(vault: Vault, secrets: JobSecrets): string | null {
  const hasAny = Object.values({ ...secrets.variables, ...secrets.git, ...secrets.remotes }).some(
    (value) => value !== undefined,
  );
  return hasAny ? vault.seal(secrets) : null;
}

export interface Site {
  readonly record: ClusterRecord;
  readonly links: readonly Link[];
  readonly mounts: ClusterMounts;
}

const maxParallelNodes = 8;

export function needsStaging({ spec }: JobRecord, { record }: Site): boolean {
  return (
    spec.uploads.length > 0 ||
    record.mounts !== null ||
    (spec.git ?? spec.buckets ?? spec.checkpoint ?? spec.hosts) !== undefined
  );
}

/** One try at putting a job's mounts and files on every node. */
export class Staging {
  private readonly notices = new Set<string>();
  private readonly remotes: Remotes;
  private readonly checkout: string;

  constructor(
    private readonly context: Context,
    private readonly site: Site,
    private readonly job: JobRecord,
    private readonly secrets: JobSecrets,
    private readonly progress: TransferProgress,
    private readonly abort: AbortSignal,
  ) {
    this.remotes = secrets.remotes ?? {};
    this.checkout = join(new JobFiles(context.home, job).dir, "checkout");
  }

  /** Gives what the user should be told. */
  async run(): Promise<string[]> {
    const { record, links, mounts } = this.site;
    const { git, uploads, buckets } = this.job.spec;
    // From here on the nodes may have mounts. The new ones are recorded only once they have proved to work.
    if (buckets && record.mounts === null) await mounts.save(mounts.current);
    await this.prepareStores();
    const added = { mounts: (buckets ?? []).map(({ named: _, ...mount }) => mount), remotes: this.remotes };
    const set =
      record.mounts === null
        ? undefined
        : mounts.with(
            added,
            uploads.map(({ destination }) => destination),
          );
    try {
      if (git) {
        await removeTree(this.checkout);
        await checkOut(git, this.secrets.git, this.checkout, this.abort);
      }
      await inParallel(links, maxParallelNodes, (link) => this.fillNode(link, set));
    } finally {
      if (git) await removeTree(this.checkout);
    }
    if (set && (buckets || set.mounts.length !== record.mounts?.length)) await mounts.save(set);
    return [...this.notices];
  }

  private async prepareStores(): Promise<void> {
    const { stores, home } = this.context;
    const { buckets = [], checkpoint } = this.job.spec;
    const { root } = this.site.mounts;
    const remoteOf = (url: string) => this.remotes[bucketUrl(url)];
    if (checkpoint?.isNamed) await stores.ensure(this.job, checkpoint.store, remoteOf(checkpoint.store), {});
    for (const bucket of buckets) {
      const { url, named, mode } = bucket;
      const stored = builtInPath(url);
      if (named) {
        const options = { persistent: named.persistent, mayMake: mode !== "COPY" || named.sources.length > 0 };
        if (await stores.ensure(this.job, url, remoteOf(url), options)) {
          const end = named.persistent ? "It stays until `skylift storage delete`" : "It is deleted with the cluster";
          this.notices.add(`Made the store ${bucketUrl(url)}. ${end}.`);
        }
        const onProgress = (doneBytes: number, totalBytes: number): void =>
          void Object.assign(this.progress, { doneBytes, totalBytes });
        await uploadSources(bucket, {
          home,
          root,
          buckets: stores.buckets(remoteOf(url)),
          notices: this.notices,
          signal: this.abort,
          onProgress,
        });
      }
      if (stored === undefined || existsSync(join(root, stored))) continue;
      if (mode === "COPY" || !existsSync(join(root, builtInPath(bucketUrl(url)) ?? ""))) throw nothingAt(url);
      mkdirSync(join(root, stored), { recursive: true });
    }
  }

  /** Mounts first, so that the copies know to go around them. */
  private async fillNode(link: Link, set: MountSet | undefined): Promise<void> {
    const { mounts } = this.site;
    const { git, uploads, buckets = [], checkpoint, hosts } = this.job.spec;
    const agent = await link.connect();
    const step = async <T>(what: string, work: () => Promise<T>): Promise<T> => {
      try {
        return await work();
      } catch (error) {
        const { code, message } = explain(error, this.context.home);
        throw new SkyliftError(code, `${what} ${link.name} failed. ${message}`);
      }
    };
    const {
      notices = [],
      unmounted = [],
      noFuse,
    } = set ? await step("mounting on", () => mounts.mount(agent, set)) : {};
    if (hosts !== undefined && !(await agent.call("setHosts", { lines: hosts }))) {
      notices.push(
        `The tasks have no host names on ${link.name}, which allows no private /etc/hosts. Use $TASK_NAME_HOST.`,
      );
    }
    // What a repository tracks is meant to be there, whatever its ignore files say.
    for (const { path, destination, frozen } of [
      ...(git ? [{ path: this.checkout, destination: nodeWorkdir, frozen: true }] : []),
      ...uploads,
    ]) {
      const filter = frozen
        ? undefined
        : new UploadFilter(toRaw(path), toRaw(this.context.home), { inheritsRules: destination === nodeWorkdir });
      const source = new DiskSource(toRaw(path), filter);
      await step(`copying ${path === this.checkout ? git?.url : path} to`, () =>
        push(agent, source, destination, this.progress, this.abort).finally(() => source.close()),
      );
      notices.push(...heldBackNotice(path, filter));
    }
    for (const bucket of buckets) {
      const { url, destination, mode } = bucket;
      if (unmounted.some((mount) => mount.destination === destination)) {
        notices.push(`${destination} is a copy of ${url}, not a mount, since FUSE is missing: ${noFuse}.`);
      } else if (mode !== "COPY") continue;
      notices.push(
        ...(await step("copying to", () => mounts.copy(agent, bucket, this.remotes, this.progress, this.abort))),
      );
    }
    if ([checkpoint?.store, checkpoint?.from].some((url) => url !== undefined && !builtInPath(url))) {
      await step("sending rclone to", () => mounts.requireRclone(agent));
    }
    for (const notice of notices) this.notices.add(notice);
  }
}
