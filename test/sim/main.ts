// Usage: npm run sim [-- COUNT [FIRST]] to run that many seeds, or npm run sim -- --replay SEED to see all that happens in one.
import { runScenario } from "./scenario.js";
import { Crash } from "./server.js";

// What a server that has crashed still had under way fails, and harms nothing.
process.on("unhandledRejection", (error) => {
  if (!(error instanceof Crash)) throw error;
});

const [first = "1000", second = "1"] = process.argv.slice(2);
if (first === "--replay") {
  const { trace, violations } = await runScenario(Number(second));
  console.log(trace.join("\n"));
  process.exitCode = violations.length > 0 ? 1 : 0;
} else {
  const totals: Record<string, number> = {};
  for (let seed = Number(second); seed < Number(second) + Number(first); seed++) {
    const { violations, counts } = await runScenario(seed);
    for (const [kind, count] of Object.entries({ ...counts, seeds: 1 })) totals[kind] = (totals[kind] ?? 0) + count;
    if (violations.length === 0) continue;
    console.error(`Seed ${seed}: ${violations[0]}`);
    process.exitCode = 1;
  }
  console.log(JSON.stringify(totals, null, 2));
}
