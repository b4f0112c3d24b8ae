// Compiles every function of a bundle ahead of time. Usage: node [the program's flags] compile.cjs PATH
const { readFileSync, writeFileSync } = require("node:fs");
const { setFlagsFromString } = require("node:v8");
const { Script } = require("node:vm");

const base = `${process.argv[2]}.main`;
setFlagsFromString("--no-lazy");
const script = new Script(readFileSync(`${base}.js`, "utf8"));
// The cache records the flags, which must be those that it will run under.
setFlagsFromString("--lazy");
writeFileSync(`${base}.cache`, script.createCachedData());
