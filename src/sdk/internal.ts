// What Skylift's own front ends share with the SDK, and its users are not promised.
export { builtFile, version } from "../base/build.js";
export { backoffMs, sleep } from "../base/clock.js";
export { tryStat } from "../base/disk.js";
export { errnoOf, explain } from "../base/errors.js";
export { fileInTheWay } from "../base/files.js";
export { formatBytes, formatDuration, plural } from "../base/format.js";
export { shellQuote } from "../base/shell.js";
export { isFinal } from "../protocol/status.js";
export { formatProblem } from "../task/problems.js";
export { LineSplitter } from "./lines.js";
export { chooseTasks } from "./managed-job.js";
