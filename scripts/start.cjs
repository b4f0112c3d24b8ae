// Runs a bundle with the code that compile.cjs made of it. V8 ignores that if it is another version's.
/* global PROGRAM */
const { readFileSync } = require("node:fs");
const { Script } = require("node:vm");

const base = `${__dirname}/${PROGRAM}.main`;
const script = new Script(readFileSync(`${base}.js`, "utf8"), {
  filename: `${base}.js`,
  cachedData: readFileSync(`${base}.cache`),
});
script.runInThisContext()(module.require.bind(module), __dirname);
