import type { DatasetFormat } from "../manifest.js";
import type { Format } from "../sample.js";
import { hdf5 } from "./hdf5.js";
import { lmdb } from "./lmdb.js";
import { tfrecord } from "./tfrecord.js";
import { webdataset } from "./webdataset.js";

export const formats: Record<DatasetFormat, Format> = { webdataset, tfrecord, lmdb, hdf5 };
