import { spawnSync } from "node:child_process";
import { constants, existsSync, readdirSync, readFileSync, readlinkSync } from "node:fs";

function attempt<T>(read: () => T, otherwise: T): T {
  try {
    return read();
  } catch {
    // The process has ended, or is another user's.
    return otherwise;
  }
}

/** The files below `folder` that any process that can be seen has open, or mapped, for writing. */
export function filesBeingWritten(folder: string): string[] {
  if (!existsSync("/proc/self/fdinfo")) {
    const listing = spawnSync("lsof", ["-Fan", "+D", folder], { encoding: "utf8" }).stdout ?? "";
    return [...listing.matchAll(/^a[wu]\nn(.*)/gm)].map(([, file = ""]) => file);
  }
  const written = (pid: string, fd: string): string[] => {
    const file = readlinkSync(`/proc/${pid}/fd/${fd}`);
    if (!file.startsWith(`${folder}/`)) return [];
    const [, flags = "0"] = /^flags:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/fdinfo/${fd}`, "latin1")) ?? [];
    return Number.parseInt(flags, 8) & (constants.O_WRONLY | constants.O_RDWR) ? [file] : [];
  };
  const mapped = (pid: string): string[] =>
    readFileSync(`/proc/${pid}/maps`, "utf8")
      .split("\n")
      .filter((line) => line.includes(` ${folder}/`) && / .w.s /.test(line))
      .map((line) => line.slice(line.indexOf(` ${folder}/`) + 1));
  return readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .flatMap((pid) => [
      ...attempt(() => readdirSync(`/proc/${pid}/fd`), []).flatMap((fd) => attempt(() => written(pid, fd), [])),
      ...attempt(() => mapped(pid), []),
    ]);
}

export function hasWriters(folder: string): boolean {
  return filesBeingWritten(folder).length > 0;
}
