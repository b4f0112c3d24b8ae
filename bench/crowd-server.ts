// The real server, on simulated machines whose programs never end. Usage: crowd-server.ts HOME
import { mkdirSync } from "node:fs";
import { systemClock } from "../src/base/clock.js";
import { serve } from "../src/server/serve.js";
import { Machines } from "../test/sim/machines.js";

const home = process.argv[2] ?? "";
mkdirSync(home, { recursive: true, mode: 0o700 });
const machines = new Machines(systemClock, { delay: () => 0, strikes: () => false }, { start() {}, onKilled() {} });
await serve(home, { stay: true, world: machines.seenBy(() => true) });
console.log("ready");
