// Bundled apart, and loaded only by the commands that work on data sets.
export { inspectInBucket, packToBucket } from "./in-bucket.js";
export { inspect } from "./inspect.js";
export { pack } from "./pack.js";
