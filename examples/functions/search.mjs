// Tries learning rates on a pool. Run `node search.mjs`, or `node search.mjs ssh/GROUP`.
import { Pool } from "skylift";

const rates = [0.001, 0.01, 0.1, 1];
const pool = await Pool.open({ infra: process.argv[2] ?? "local", nodes: 2 });
try {
  const work = await pool.load(new URL("./work.ts", import.meta.url));
  const losses = await work.train.map(rates);
  console.log("best rate:", rates[losses.indexOf(Math.min(...losses))]);
} finally {
  await pool.close();
}
