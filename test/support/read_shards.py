"""Reads a split of a packed data set with the format's own Python library, and prints its samples in one shape."""

import hashlib
import io
import json
import math
import sys
from pathlib import Path

from PIL import Image


def read_webdataset(path, manifest):
    import webdataset

    for sample in webdataset.WebDataset(str(path), shardshuffle=False):
        fields = json.loads(sample["json"])
        assert ("cls" in sample) == ("label" in fields) and int(sample.get("cls", -1)) == fields.get("label", -1)
        data = [value for key, value in sample.items() if key not in ("json", "cls") and not key.startswith("__")]
        yield {**fields, "data": data[0] if data else None}


def read_lmdb(path, manifest):
    import lmdb
    import msgpack

    with lmdb.open(str(path), readonly=True, lock=False) as database, database.begin() as transaction:
        pairs = list(transaction.cursor())
        assert len(pairs) == database.stat()["entries"]
        # By key too, which goes through the branch pages.
        assert all(transaction.get(b"%08d" % index) == value for index, (_, value) in enumerate(pairs))
        assert transaction.get(b"%08d" % len(pairs)) is None
        yield from (msgpack.unpackb(value) for _, value in pairs)


def read_hdf5(path, manifest):
    from urllib.parse import unquote

    import h5py

    with h5py.File(path) as file:
        whole = {name: item[:] for name, item in file.items() if name not in ("columns", "data")}
        columns = {unquote(name): item[:].tolist() for name, item in file.get("columns", {}).items()}
        for i, name in enumerate(whole["names"]):
            sample = {"name": name.decode(), "columns": {name: values[i] for name, values in columns.items()}}
            if "offsets" in whole:
                sample["data"] = file["data"][whole["offsets"][i] : whole["offsets"][i + 1]].tobytes()
            if "labels" in whole:
                sample["label"] = int(whole["labels"][i])
            if "boxes" in whole:
                own = slice(*whole["box_offsets"][i : i + 2])
                sample.update(boxes=whole["boxes"][own].tolist(), box_labels=whole["box_labels"][own].tolist())
            yield sample


def read_tfrecord(path, manifest):
    if sys.argv[3:] == ["tensorflow"]:
        import tensorflow as tf

        examples = (tf.train.Example.FromString(record.numpy()) for record in tf.data.TFRecordDataset(str(path)))
    else:
        from tfrecord import example_pb2, reader

        examples = (example_pb2.Example.FromString(bytes(record)) for record in reader.tfrecord_iterator(str(path)))
    for example in examples:
        got = {key: list(getattr(it, it.WhichOneof("kind")).value) for key, it in example.features.feature.items()}
        sample = {"name": got["name"][0].decode(), "label": got.get("label", [None])[0]}
        sample["data"] = got.get("image/encoded", got.get("file/encoded", [None]))[0]
        sample["columns"] = {column["name"]: got[f"columns/{column['name']}"][0] for column in manifest["columns"]}
        if "image/object/class/label" in got:
            scales = (got["image/width"] + got["image/height"]) * 2
            sides = zip(*(got[f"image/object/bbox/{side}"] for side in ("xmin", "ymin", "xmax", "ymax")), strict=True)
            sample["boxes"] = [[side * scale for side, scale in zip(box, scales, strict=True)] for box in sides]
            sample["box_labels"] = got["image/object/class/label"]
        yield sample


def plain(value):
    if isinstance(value, float):
        return None if math.isnan(value) else round(value, 3)
    return value.decode() if isinstance(value, bytes) else value


def describe(sample, labels):
    shown = {"name": sample["name"], "columns": {key: plain(it) for key, it in sample.get("columns", {}).items()}}
    if sample.get("label") is not None:
        shown["label"] = labels[sample["label"]]
    if sample.get("data") is not None:
        shown["sha256"] = hashlib.sha256(sample["data"]).hexdigest()
        if not sample["name"].endswith(".txt"):
            shown["size"] = Image.open(io.BytesIO(sample["data"])).convert("RGB").size
    if "boxes" in sample:
        pairs = zip(sample["box_labels"], sample["boxes"], strict=True)
        shown["boxes"] = [[labels[label], *map(plain, box)] for label, box in pairs]
    return shown


folder, wanted = Path(sys.argv[1]), sys.argv[2]
manifest = json.loads((folder / "dataset.json").read_text())
read = globals()[f"read_{manifest['format']}"]
shards = next(split["shards"] for split in manifest["splits"] if split["name"] == wanted)
samples = (sample for shard in shards for sample in read(folder / shard["name"], manifest))
print(json.dumps([describe(sample, manifest["labels"]) for sample in samples]))
