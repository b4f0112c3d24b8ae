// What needs root to arrange: other users, small disks and more shells.
import { execFileSync, spawnSync } from "node:child_process";
import { chmodSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { Runtimes } from "../../src/control/nodes/runtime.js";
import { openSqlite } from "../../src/state/sqlite.js";
import { agentPid, type Lab } from "../support/lab.js";
import { SshRig } from "../support/ssh-rig.js";
import { awaitFile, countTo, useLab } from "../support/use-lab.js";

let rig: SshRig;
beforeAll(async () => {
  rig = await SshRig.start([{}, {}]);
});
afterAll(() => rig?.stop());

function useUnprivilegedLab(): Lab {
  const lab = useLab(rig.unprivilegedLab(1));
  execFileSync("chown", ["-R", rig.user(1), lab.root]);
  chmodSync(lab.root, 0o755);
  return lab;
}

/** Mounts a 24 MB disk. It must be called before the lab that uses it is made, so that it goes after. */
function smallDisk(folder: string, owner = "root"): { fill(): void; free(): void } {
  mkdirSync(folder, { recursive: true });
  execFileSync("mount", ["-t", "tmpfs", "-o", "size=24m,mode=700", "tmpfs", folder]);
  execFileSync("chown", [owner, folder]);
  onTestFinished(() => void execFileSync("umount", ["-l", folder]));
  const ballast = join(folder, "ballast");
  return { fill: () => void spawnSync("dd", ["if=/dev/zero", `of=${ballast}`, "bs=4k"]), free: () => rmSync(ballast) };
}

test("absolute mounts work without root, keep clusters apart, and leave the machine untouched", async () => {
  const lab = useUnprivilegedLab();
  const top = `/skylift-test-${process.pid}`;
  for (const name of ["a", "b"]) {
    lab.write({ [`${name}/f`]: `${name}\n` });
    const file_mounts = {
      [`${top}/da ta`]: name,
      [`${top}/da ta/more`]: "a",
      "/opt/new/deep": name,
      "/etc/skylift-test.conf": `${name}/f`,
      "/mnt": name,
    };
    await lab.ok("launch", "-c", name, lab.task({ file_mounts, setup: `echo made > '${top}/da ta/made'` }));
  }
  const run = `id -un; cat '${top}/da ta'/{f,more/f,made} /opt/new/deep/f /etc/skylift-test.conf /mnt/f; test -r /etc/passwd; python3 -c 'print(1)'`;
  for (const name of ["a", "b"]) {
    expect(await lab.ok("exec", name, run)).toBe(
      [rig.user(1), name, "a", "made", name, name, name, "1", ""].join("\n"),
    );
  }
  expect([top, "/opt/new", "/etc/skylift-test.conf", "/mnt/f"].filter((path) => existsSync(path))).toEqual([]);
  await lab.ok("exec", "a", "-d", "(env -i setsid sleep 1000 &); sleep 1000");
  await expect.poll(() => rig.processes(1).filter((line) => line === "sleep 1000")).toHaveLength(2);
  await lab.ok("cancel", "a");
  expect(rig.processes(1)).not.toContain("sleep 1000");
  expect((await lab.run("launch", lab.task({ file_mounts: { "/usr": "a" }, run: "true" }))).stderr).toContain(
    "would hide files",
  );
});

test("another user cannot reach the server, the agent or their files", async () => {
  const lab = useUnprivilegedLab();
  execFileSync("install", ["-d", "-m", "755", "-o", rig.user(1), lab.home]);
  await lab.ok("launch", "-c", "c", "--secret", "A=b", "true");
  expect(readdirSync(lab.home).filter((name) => statSync(join(lab.home, name)).mode & 0o077)).toEqual([]);
  const socket = decodeURIComponent(
    (await lab.json<{ url: string }>("server", "status")).url.replace("http+unix://", ""),
  );
  const home = (await lab.clusters())[0]?.nodes[0]?.home ?? "";
  const tryAs = (host: number, path: string): string => {
    const script = `const [socket, folder] = process.argv.slice(1);
      net.connect(socket, function () { console.log("connected"); this.destroy(); }).on("error", (error) => console.log(error.code));
      try { fs.readdirSync(folder); console.log("read"); } catch (error) { console.log(error.code); }`;
    return execFileSync("runuser", ["-u", rig.user(host), "--", process.execPath, "-e", script, path, dirname(home)], {
      cwd: "/",
      encoding: "utf8",
    });
  };
  for (const path of [socket, join(dirname(home), "agent.sock")]) {
    expect([tryAs(1, path), tryAs(2, path)]).toEqual(["read\nconnected\n", "EACCES\nEACCES\n"]);
  }
  // Each listens on one socket, in a folder that only its user can enter.
  const listening = execFileSync("nsenter", [...rig.inHub.slice(1), "ss", "-Hlpn", "--tcp", "--udp", "--unix"], {
    encoding: "utf8",
  }).split("\n");
  const socketsOf = (pid: number) => listening.filter((line) => line.includes(`pid=${pid},`));
  expect([socketsOf(await lab.serverPid()), socketsOf(agentPid(home))]).toEqual([
    [expect.stringContaining(socket)],
    [expect.stringMatching(/^u_str .* agent\.sock/)],
  ]);
});

test("a full disk under the server gives a clear error, and loses nothing", async () => {
  const home = join(rig.dir, "small-home");
  const disk = smallDisk(home);
  const lab = useLab({ ...rig.lab(), env: { SKYLIFT_HOME: home } });
  const go = join(rig.dir, "go-server");
  await lab.ok("launch", "-c", "c", "-d", "--infra", "ssh/h1", `${awaitFile(go)}; seq 100000; exit 7`);
  await expect.poll(() => lab.statuses("c")).toEqual(["RUNNING"]);
  disk.fill();
  const full = `The disk that holds ${home} is full. Free some space there.`;
  expect(await lab.run("exec", "c", "true")).toMatchObject({ code: 1, stderr: `error: ${full}\n` });
  const follower = lab.start(["logs", "c", "--raw"]);
  writeFileSync(go, "");
  await expect.poll(follower.stderr).toContain(full);
  disk.free();
  expect(await follower.done).toMatchObject({ code: 100, stdout: countTo(100_000) });

  disk.fill();
  await lab.killServer();
  const fresh = await lab.start(["status"], { env: { SKYLIFT_HOME: join(home, "new") } }).done;
  expect(fresh).toMatchObject({ code: 1, stderr: expect.stringMatching(/^error: The server cannot start.*is full/) });
  disk.free();
  expect([await lab.ok("exec", "c", "echo fine"), (await lab.jobs("c")).map((job) => job.exit_code)]).toEqual([
    "fine\n",
    [7, 0],
  ]);
  const database = openSqlite(join(home, "state.db"));
  onTestFinished(() => database.close());
  expect(database.prepare("pragma integrity_check").get()).toEqual({ integrity_check: "ok" });
});

test("a full disk on a node is named, and the cluster works again once there is room", async () => {
  // The host sees mounts made before its sshd starts.
  const folder = join(rig.home(2), ".skylift");
  const disk = smallDisk(folder, rig.user(2));
  await rig.reboot(2);
  const lab = useLab(rig.lab());
  const go = join(rig.dir, "go-node");
  await lab.ok("launch", "-c", "c", "-d", "--infra", "ssh/h2", `${awaitFile(go)}; seq 100000; exit 7`);
  await lab.ok("exec", "c", "-d", "sleep 1000");
  await expect.poll(() => lab.statuses("c")).toEqual(["RUNNING", "RUNNING"]);
  disk.fill();
  expect(await lab.run("exec", "c", "true")).toMatchObject({
    code: 100,
    stderr: expect.stringContaining("the node's disk is full"),
  });
  lab.write({ big: Buffer.alloc(1_000_000) });
  expect((await lab.run("exec", "c", "--workdir", ".", "true")).stderr).toMatch(
    /copying .* to node 0 \(h2\) failed. The disk that holds .* is full/,
  );
  writeFileSync(go, "");
  expect((await lab.run("logs", "c", "1")).stderr).toContain(
    "exit code 7; the node's disk was full, so the end of its output is lost",
  );
  await lab.ok("cancel", "c", "2");
  disk.free();
  expect(await lab.ok("exec", "c", "--workdir", ".", "wc -c < big")).toBe("1000000\n");
});

test("the Node.js for another architecture is fetched, checked and cached", async () => {
  const folder = mkdtempSync(join(rig.dir, "runtimes-"));
  const other = process.arch === "x64" ? "aarch64" : "x86_64";
  const { value: file } = await new Runtimes(folder).candidates(other).next();
  expect(execFileSync("od", ["-An", "-j18", "-N1", "-tu1", file], { encoding: "utf8" }).trim()).toBe(
    other === "aarch64" ? "183" : "62",
  );
  expect((await new Runtimes(folder).candidates(other).next()).value).toBe(file);
});

test("zsh and fish complete too", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "trainer");
  lab.write({ "../bin/skylift": `#!/bin/sh\nexec '${process.execPath}' '${resolve("dist/cli.cjs")}' "$@"` }, 0o755);
  const run = (shell: string, script: string) =>
    execFileSync(shell, ["-c", script], { env: lab.env, encoding: "utf8" });
  expect(
    run("fish", "skylift completion fish | source; complete -C 'skylift logs tr'; complete -C 'skylift sta'"),
  ).toBe("trainer\nstart\nstatus\n");
  const zsh = `eval "$(skylift completion zsh)"; compadd() { print -l \${(P)2} }; words=(skylift logs ''); CURRENT=3; $_comps[skylift]`;
  expect(run("zsh", zsh)).toBe("trainer\n");
});
