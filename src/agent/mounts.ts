import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { dirname, join, posix } from "node:path";
import { replaceFile } from "../base/disk.js";
import { SkyliftError, unlessMissing } from "../base/errors.js";
import { program } from "./programs.js";

const systemFolders =
  /^\/(|bin|sbin|lib(32|64)?|usr(\/(bin|sbin|lib|lib64|local))?|etc|tmp|var|run|(proc|sys|dev)(\/.*)?)$/;
const formatVersion = 1;

/**
 * Decides where a task's destinations lie. One with an absolute path is kept in the node's folder,
 * and jobs see it at that path in a mount namespace of their own: no root, and no clash between clusters.
 */
export class MountView {
  private readonly listFile: string;
  private readonly paths: string[];

  constructor(
    private readonly nodeDir: string,
    private readonly home: string,
  ) {
    this.listFile = join(nodeDir, "mounts.json");
    this.paths = unlessMissing(() => JSON.parse(fs.readFileSync(this.listFile, "utf8")).paths) ?? [];
  }

  /** The place on disk for `destination`, with its parent folder made once `check` has passed it. */
  resolve(destination: string, check: (place: string) => void): string {
    const place = destination.startsWith("/") ? this.addAbsolute(posix.resolve(destination)) : this.inHome(destination);
    check(place);
    fs.mkdirSync(dirname(place), { recursive: true });
    return place;
  }

  /** Where on disk a job finds `path`. */
  locate(path: string): string {
    if (!path.startsWith("/")) return this.inHome(path);
    const real = throughLinks(posix.resolve(path));
    return this.paths.some((mount) => `${real}/`.startsWith(`${mount}/`)) ? join(this.nodeDir, "mounts", real) : path;
  }

  /** What to put before a command for it to see the absolute mounts. */
  prefix(paths = this.paths): string[] {
    if (paths.length === 0) return [];
    const [uid, gid] = [process.getuid?.() ?? 0, process.getgid?.() ?? 0];
    const root = join(this.nodeDir, "root");
    const plan = join(this.nodeDir, "mounts.plan");
    replaceFile(
      plan,
      this.layOut(root, paths)
        .flat()
        .map((path) => `${path}\0`)
        .join(""),
    );
    const unshare = [program("unshare"), "--mount", ...(uid === 0 ? [] : ["--map-root-user"])];
    return [
      ...unshare,
      program("bash"),
      "--norc",
      join(this.nodeDir, "lib/mounts.sh"),
      root,
      plan,
      String(uid),
      String(gid),
    ];
  }

  private inHome(destination: string): string {
    const place = /^~(\/|$)/.test(destination)
      ? join(this.home, destination.slice(1))
      : join(this.home, "sky_workdir", destination);
    if (`${place}/`.startsWith(`${this.home}/`)) return place;
    throw new SkyliftError(
      "invalid",
      `The destination ${destination} leads out of the cluster's home. Use a path under ~, or an absolute one.`,
    );
  }

  private addAbsolute(written: string): string {
    const path = throughLinks(written);
    if (path.startsWith(`${this.home}/`)) return path;
    if (systemFolders.test(path) || `${this.nodeDir}/`.startsWith(`${path}/`) || path.startsWith(`${this.nodeDir}/`)) {
      throw new SkyliftError(
        "invalid",
        `A mount at ${written} would hide files that the job needs to run. Choose a path below it, or one under ~.`,
      );
    }
    if (!this.paths.some((other) => `${path}/`.startsWith(`${other}/`))) {
      if (this.paths.length === 0) this.requireNamespaces(written, path);
      this.paths.push(path);
      replaceFile(this.listFile, JSON.stringify({ version: formatVersion, paths: this.paths }));
    }
    return join(this.nodeDir, "mounts", path);
  }

  private requireNamespaces(written: string, path: string): void {
    const [file = "", ...args] = this.prefix([path]);
    const trial = spawnSync(file, [...args, "true"], { stdio: ["ignore", "ignore", "pipe"], encoding: "utf8" });
    if (trial.status === 0) return;
    const cause = trial.error ? "it has no unshare command" : trial.stderr.trim().split("\n").at(-1);
    throw new SkyliftError(
      "invalid",
      `Cannot mount at ${written}: an absolute path needs a private mount namespace, which this node does not allow (${cause}). Use a path under the home, such as ~${written}.`,
    );
  }

  /** Fills `root` with a mount point for all that the job should see, and gives the binds to make, in order. */
  private layOut(root: string, paths: string[]): [source: string, target: string][] {
    const mounts = paths.filter((path) => !paths.some((other) => path.startsWith(`${other}/`)));
    const binds: [string, string][] = [];
    const bind = (source: string, target: string): void => {
      const stats = fs.lstatSync(source, { throwIfNoEntry: false });
      if (!stats) return;
      makeStub(source, stats, root + target);
      if (!stats.isSymbolicLink()) binds.push([source, target]);
    };
    // A folder that lacks a mount point cannot be given one without root, so it is rebuilt from its entries.
    const mirror = (folder: string): void => {
      fs.mkdirSync(root + folder, { recursive: true });
      const below = mounts.filter((path) => path.startsWith(`${folder}/`));
      for (const name of new Set([
        ...listFolder(folder || "/"),
        ...below.map((path) => path.slice(folder.length + 1).split("/")[0]),
      ])) {
        const path = `${folder}/${name}`;
        const inside = below.filter((mount) => mount.startsWith(`${path}/`));
        if (below.includes(path)) bind(this.stored(path), path);
        else if (inside.length === 0) bind(path, path);
        else if (inside.every((mount) => hasMountPoint(mount, this.stored(mount)))) {
          bind(path, path);
          binds.push(...inside.map((mount): [string, string] => [this.stored(mount), mount]));
        } else mirror(path);
      }
    };
    fs.mkdirSync(join(root, ".skylift-host"), { recursive: true });
    mirror("");
    return binds;
  }

  /** A link there stands for a folder of the built-in store. */
  private stored(path: string): string {
    const place = join(this.nodeDir, "mounts", path);
    return fs.lstatSync(place, { throwIfNoEntry: false })?.isSymbolicLink() ? fs.readlinkSync(place) : place;
  }
}

/** `path` with the links among its existing parents resolved. */
function throughLinks(path: string): string {
  if (path === "/") return path;
  return unlessMissing(() => fs.realpathSync(path)) ?? join(throughLinks(dirname(path)), posix.basename(path));
}

function listFolder(folder: string): string[] {
  try {
    return fs.readdirSync(folder);
  } catch {
    return [];
  }
}

function makeStub(source: string, stats: fs.Stats, stub: string): void {
  const present = fs.lstatSync(stub, { throwIfNoEntry: false });
  if (present?.isDirectory() === stats.isDirectory() && present.isSymbolicLink() === stats.isSymbolicLink()) return;
  fs.rmSync(stub, { recursive: true, force: true });
  if (stats.isSymbolicLink()) fs.symlinkSync(fs.readlinkSync(source), stub);
  else if (stats.isDirectory()) fs.mkdirSync(stub);
  else fs.writeFileSync(stub, "");
}

/** Whether the machine has something of the right kind to mount over. In /tmp, which must stay shared, an empty one is made. */
function hasMountPoint(path: string, source: string): boolean {
  try {
    const stats = fs.lstatSync(source);
    if (/^(\/var)?\/tmp\//.test(path) && !fs.existsSync(path)) {
      fs.mkdirSync(dirname(path), { recursive: true });
      makeStub(source, stats, path);
    }
    return fs.statSync(path).isDirectory() === stats.isDirectory();
  } catch {
    return false;
  }
}
