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

/** Whether any process that can be seen has a file below `folder` open, or mapped, for writing. */
export function hasWriters(folder: string): boolean {
  if (!existsSync("/proc/self/fdinfo")) {
    return /^a[wu]/m.test(spawnSync("lsof", ["-Fa", "+D", folder], { encoding: "utf8" }).stdout ?? "");
  }
  const writes = (pid: string, fd: string): boolean => {
    if (!readlinkSync(`/proc/${pid}/fd/${fd}`).startsWith(`${folder}/`)) return false;
    const [, flags = "0"] = /^flags:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/fdinfo/${fd}`, "latin1")) ?? [];
    return (Number.parseInt(flags, 8) & (constants.O_WRONLY | constants.O_RDWR)) !== 0;
  };
  const maps = (pid: string): boolean =>
    readFileSync(`/proc/${pid}/maps`, "utf8")
      .split("\n")
      .some((line) => line.includes(` ${folder}/`) && / .w.s /.test(line));
  return readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .some(
      (pid) =>
        attempt(() => readdirSync(`/proc/${pid}/fd`), []).some((fd) => attempt(() => writes(pid, fd), false)) ||
        attempt(() => maps(pid), false),
    );
}
