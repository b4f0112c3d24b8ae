import { existsSync, mkdirSync, readdirSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { SkyliftError, unlessMissing } from "../../base/errors.js";
import { removeTree } from "../../base/files.js";
import { Mutex } from "../../base/signal.js";
import { didYouMean } from "../../base/suggest.js";
import type { StoreInfo } from "../../protocol/api.js";
import type { Remote } from "../../protocol/storage.js";
import type { Owned, StoreRecord } from "../../state/records.js";
import { Buckets } from "../../storage/buckets.js";
import { builtInRoot } from "../../storage/folder.js";
import { findRclone } from "../../storage/install.js";
import { portableRemote } from "../../storage/portable.js";
import { bucketUrl, builtInPath, parseStoreUrl } from "../../storage/url.js";
import type { Context } from "../context.js";

/** The server's own variables are from whichever shell started it, and must not choose a store's account. */
const storeVariables = /^(AWS_(?!CA_BUNDLE)|AZURE_|GOOGLE_|STORAGE_EMULATOR_HOST$)/;

/** The stores that Skylift has made. No other is ever deleted. */
export class Stores {
  /** Each says who, if anyone, still needs the bucket at a URL. */
  readonly users: ((workspace: string, url: string) => string | undefined)[] = [];
  private readonly mutex = new Mutex();
  private readonly programs = new Map<string | undefined, Promise<string>>();

  constructor(private readonly context: Pick<Context, "home" | "store" | "vault" | "clock" | "log">) {}

  /** The file of an rclone for this machine, or for a node of another kind. */
  rclone(platform?: string): Promise<string> {
    const found =
      this.programs.get(platform) ??
      findRclone(this.context.home, undefined, platform).finally(() => this.programs.delete(platform));
    this.programs.set(platform, found);
    return found;
  }

  buckets(remote: Remote | undefined): Buckets {
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !storeVariables.test(name)));
    return new Buckets(
      async () => ({ file: await this.rclone(), env }),
      () => remote as Remote,
    );
  }

  /** Makes the bucket that `text` lies in, unless it exists. Gives whether it did. */
  ensure(
    owned: Owned,
    text: string,
    remote: Remote | undefined,
    { persistent = true, mayMake = true },
  ): Promise<boolean> {
    const { store, vault, clock } = this.context;
    const url = bucketUrl(text);
    return this.mutex.run(async () => {
      const known = (await store.stores(owned.workspace)).find((row) => row.url === url);
      const sealedRemote = remote && !(known?.persistent ?? persistent) ? vault.seal(remote) : null;
      if (await this.exists(owned, url, remote)) {
        // Fresh credentials, for deleting it later.
        if (known && sealedRemote) await store.saveStore({ ...known, sealedRemote });
        return false;
      }
      if (!mayMake)
        throw new SkyliftError(
          "not_found",
          `There is no store ${url} to copy from. Check the name, or give it a source.`,
        );
      const { owner, workspace } = owned;
      const name = parseStoreUrl(url).bucket;
      const record: StoreRecord = {
        owner,
        workspace,
        url,
        name,
        persistent: persistent ? 1 : 0,
        sealedRemote,
        birth: null,
        createdAt: clock.now(),
      };
      await store.saveStore(record);
      try {
        await this.make(record, remote);
      } catch (error) {
        // After any other failure it may have been made.
        if ((error as SkyliftError).code !== "unreachable") await store.deleteStore(record);
        throw error;
      }
      if (remote) await store.saveStore({ ...record, birth: await this.birthOf(record, remote) });
      return true;
    });
  }

  async list(caller: Owned): Promise<StoreInfo[]> {
    return (await this.records(caller)).map(({ name, url, persistent, owner, workspace, createdAt }) => ({
      name,
      url,
      store: parseStoreUrl(url).store,
      persistent: persistent === 1,
      used_by: this.userOf({ workspace, url }) ?? null,
      owner,
      created_at: new Date(createdAt).toISOString(),
    }));
  }

  /** `name` may also be a URL. `env` has the caller's credentials. Gives the URLs that it deleted. */
  delete(caller: Owned, name: string, env: Record<string, string>): Promise<string[]> {
    return this.mutex.run(async () => {
      const all = await this.records(caller);
      const chosen = all.filter((record) => record.name === name || record.url === name.replace(/\/$/, ""));
      if (chosen.length === 0) {
        const hint = didYouMean(
          name,
          all.map((record) => record.name),
          "`skylift storage ls` lists those that it has.",
        );
        throw new SkyliftError("not_found", `Skylift has made no store ${name}, and deletes no other. ${hint}`);
      }
      for (const record of chosen) {
        const user = this.userOf(record);
        if (user) throw new SkyliftError("conflict", `${record.url} is in use by ${user}. End that first.`);
        await this.destroy(
          record,
          builtInPath(record.url) ? undefined : await portableRemote(parseStoreUrl(record.url), env, homedir()),
        );
      }
      return chosen.map(({ url }) => url);
    });
  }

  /** Deletes the stores with `persistent: false` that nothing uses any more. One that cannot be deleted stays listed. */
  sweep(): Promise<void> {
    const { store, vault, log } = this.context;
    return this.mutex.run(async () => {
      for (const record of await store.stores()) {
        if (record.persistent || this.userOf(record)) continue;
        try {
          await this.destroy(
            record,
            record.sealedRemote === null ? undefined : vault.open<Remote>(record.sealedRemote),
          );
        } catch (error) {
          log.warn({ err: error }, `deleting ${record.url} failed`);
        }
      }
    });
  }

  private userOf({ workspace, url }: Pick<StoreRecord, "workspace" | "url">): string | undefined {
    return this.users.map((find) => find(workspace, url)).find((user) => user !== undefined);
  }

  private folderOf({ workspace }: Owned, url: string): string {
    return join(builtInRoot(this.context.home, workspace), builtInPath(url) ?? "");
  }

  /** With the folders of the built-in store that a copy made. */
  private async records(caller: Owned): Promise<StoreRecord[]> {
    const rows = await this.context.store.stores(caller.workspace);
    const root = builtInRoot(this.context.home, caller.workspace);
    const others = (unlessMissing(() => readdirSync(root)) ?? []).flatMap((name): StoreRecord | [] => {
      const url = `skylift://${name}`;
      if (!/^[a-z\d][\w.-]*$/i.test(name) || rows.some((row) => row.url === url)) return [];
      return {
        ...caller,
        name,
        url,
        persistent: 1,
        sealedRemote: null,
        birth: null,
        createdAt: Math.round(statSync(join(root, name)).mtimeMs),
      };
    });
    return [...rows, ...others];
  }

  private async exists(owned: Owned, url: string, remote: Remote | undefined): Promise<boolean> {
    if (!remote) return existsSync(this.folderOf(owned, url));
    return this.buckets(remote)
      .open(url)
      .then(
        () => true,
        (error: SkyliftError) => (error.code === "not_found" ? false : Promise.reject(error)),
      );
  }

  private async make(record: StoreRecord, remote: Remote | undefined): Promise<void> {
    const { url } = record;
    if (!remote) return void mkdirSync(this.folderOf(record, url), { recursive: true, mode: 0o700 });
    // Only us-east-1 takes no location, and R2 reads it as its own "auto".
    const region = remote.settings.region === "auto" ? "us-east-1" : remote.settings.region;
    const location_constraint = region === "us-east-1" ? undefined : region;
    const settings = {
      ...remote.settings,
      region,
      no_check_bucket: undefined,
      no_check_container: undefined,
      location_constraint,
    };
    const buckets = this.buckets({ ...remote, settings, anonymous: undefined });
    await buckets.run({ action: `make ${url}`, args: ["mkdir"], places: [buckets.place(url)] });
    // rclone takes "someone has it already" for success on some stores.
    await buckets.open(url);
  }

  /** When the store says that the bucket was made, which tells it from a later one of the same name. Null if it will not say. */
  private async birthOf({ url, name }: StoreRecord, remote: Remote): Promise<string | null> {
    const buckets = this.buckets({ ...remote, anonymous: undefined });
    try {
      for await (const { Path, ModTime } of buckets.listed({ ...buckets.place(url), bucket: "" }, [])) {
        if (Path === name) return ModTime;
      }
    } catch {
      // Listing buckets is a right of its own.
    }
    return null;
  }

  private async destroy(record: StoreRecord, remote: Remote | undefined): Promise<void> {
    const { url, birth } = record;
    if (!remote) await removeTree(this.folderOf(record, url));
    else if (await this.exists(record, url, remote)) {
      if (birth !== null && birth !== ((await this.birthOf(record, remote)) ?? birth)) {
        await this.context.store.deleteStore(record);
        throw new SkyliftError(
          "conflict",
          `${url} has been made anew or changed since Skylift made it, so it stays, and Skylift no longer lists it. Delete it with the store's own tools.`,
        );
      }
      const buckets = this.buckets(remote);
      await buckets.run({ action: `delete ${url}`, args: ["purge", "--checkers=16"], places: [buckets.place(url)] });
    }
    await this.context.store.deleteStore(record);
  }
}
