// A function worker for TypeScript. Usage: node worker.cjs JOB_DIR RANK LIFE LAST_EXIT OUT_OF_MEMORY
import { constants, openSync, readSync, unlinkSync, writeSync } from "node:fs";
import { createServer } from "node:net";
import { Worker } from "./worker.js";

const [jobDir = "", ...numbers] = process.argv.splice(2);
const [rank, life = 0, last_exit = 0, outOfMemory] = numbers.map(Number);

// The id of the call that has begun last, where the next worker finds it.
const file = openSync(`${jobDir}/worker-${rank}.call`, constants.O_RDWR | constants.O_CREAT);
const begun = new Uint32Array(1);
readSync(file, begun, 0, 4, 0);
const [last_call = 0] = begun;
function onBegin(id: number): void {
  begun[0] = id;
  writeSync(file, begun, 0, 4, 0);
}
onBegin(0);

process.setSourceMapsEnabled(true);
const port = Number(process.env.SKYLIFT_RENDEZVOUS_PORT);
const hello = {
  pid: process.pid,
  life,
  port,
  interruptible: false,
  last_exit,
  last_call,
  out_of_memory: outOfMemory === 1,
};
const worker = new Worker(hello, onBegin);
const workdir = process.cwd();
// The whole path may be too long for a socket.
process.chdir(jobDir);
createServer((socket) => worker.accept(socket)).listen(`worker-${rank}.sock`);
process.chdir(workdir);
void worker.serve().then(() => {
  unlinkSync(`${jobDir}/worker-${rank}.sock`);
  process.exit(0);
});
