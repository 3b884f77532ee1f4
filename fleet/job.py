"""Trains on each host's day of TRACES with forefetch, and merges all into one table or pack."""

import argparse
import hashlib
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from math import ceil
from pathlib import Path

from pyspark import RDD, SparkFiles, StorageLevel
from pyspark.sql import SparkSession

from storage import Storage

File = tuple[str, bytes]
FAN_IN = 16

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("traces", metavar="TRACES", help="holds host=NAME/date=DAY/*.parquet")
parser.add_argument("output", metavar="OUTPUT", help="each day's result is kept in OUTPUT.days")
parser.add_argument("--min-hosts", metavar="N", type=int, default=2, help="(default: 2)")
parser.add_argument("--root", metavar="DIR", help="make a pack of this folder, and not a table")
parser.add_argument("--forefetch", metavar="PATH", default="forefetch", help="sent to the workers")
args = parser.parse_args()
program = Path(args.forefetch).name
learn = ["train"] if args.root is None else ["pack", f"--root={args.root}"]


def send_binary() -> None:
    """Spark refuses a second file of one name, so one that came by --files is the one to use."""
    if not Path(SparkFiles.get(program)).is_file():
        # YARN puts --files into the driver's folder, and does not list them.
        found = shutil.which(args.forefetch) or args.forefetch
        if not Path(found).is_file():
            sys.exit(f"cannot find {args.forefetch}; give --forefetch, or --files to spark-submit")
        context.addFile(str(Path(found).absolute()))


def version() -> str:
    """OSError if the binary cannot run on this machine."""
    command = [SparkFiles.get(program), "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise OSError(f"{program} cannot run on {platform.node()}: {done.stderr}")
    return done.stdout


def forefetch(words: list[str], files: Iterable[File]) -> tuple[bytes, str]:
    """What a subcommand makes of `files`, and its messages. ValueError if they are of no use."""
    with tempfile.TemporaryDirectory() as folder:
        command = [SparkFiles.get(program), *words, "-o", "out"]
        for name, content in files:
            command.append(name)
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            version()  # A loader that lacks a library's version exits with 1 too.
            is_input = done.returncode == 1 and "forefetch: cannot write" not in done.stderr
            raise (ValueError if is_input else OSError)(done.stderr or done.returncode)
        return Path(folder, "out").read_bytes(), done.stderr


def train(folder: str, files: Iterable[File]) -> tuple[File, str]:
    try:
        table, warnings = forefetch(learn, files)
    except ValueError as refusal:
        return ("", b""), f"skipped {folder}: {refusal}"
    return (f"{folder}/table", table), warnings and f"{folder}: {warnings}"


def merge(tables: "RDD[File]", count: int) -> bytes:
    """Merges up to `count` tables in a tree. Empty ones are left out."""

    def node(number: int, children: Iterable[tuple[int, File]]) -> list[tuple[int, File]]:
        files = [file for _, file in children if file[1]]
        return [(number // FAN_IN, (str(number), forefetch(["merge"], files)[0] if files else b""))]

    level = tables.zipWithIndex().map(lambda it: (it[1] // FAN_IN, it[0]))
    while (count := ceil(count / FAN_IN)) > 1:
        level = level.partitionBy(count, int).mapPartitionsWithIndex(node)
    return level.partitionBy(1).mapPartitionsWithIndex(node).collect()[0][1][1]


def learn_day(day: str, hosts: int) -> bytes:
    files = context.binaryFiles(f"{args.traces}/host=*/date={day}/*.parquet")
    named = files.map(lambda it: ("/".join(it[0].split("/")[-3:]), it[1]))
    tasks = max(ceil(hosts / FAN_IN), context.defaultParallelism)
    trained = named.groupBy(lambda it: it[0].rpartition("/")[0], tasks).map(lambda it: train(*it))
    notes = trained.persist(StorageLevel.DISK_ONLY).values().collect()
    print(*sorted(notes), f"{day}: trained on the folders of {hosts} hosts", sep="", flush=True)
    return merge(trained.keys(), len(notes))


spark = SparkSession.builder.appName("forefetch").getOrCreate()
context = spark.sparkContext
context.setLogLevel("ERROR")
send_binary()
storage = Storage(spark, args.output, b"FFTABLE\n" if args.root is None else b"FFPACK\r\n")
release, days = version(), []
for day, hosts, files in storage.days_in(args.traces):
    # A day is trained again only if its files, the options or forefetch have changed.
    digest = hashlib.sha256(repr((files, learn, release.encode())).encode()).hexdigest()
    name = f"{args.output}.days/{day}.{digest[:16]}"
    if not storage.has(name):
        if not (learned := learn_day(day, hosts)):
            continue
        storage.write(name, learned)
    days.append(name)
saved = [context.binaryFiles(it).map(lambda it: (Path(it[0]).name, it[1])) for it in days]
if not (whole := days and merge(context.union(saved), len(days))):
    sys.exit(f"{args.traces} has no usable host=NAME/date=DAY/*.parquet; nothing is replaced")
try:
    result, _ = forefetch(["merge", f"--min-hosts={args.min_hosts}"], [("all", whole)])
except (ValueError, OSError) as refusal:
    sys.exit(f"{refusal}nothing is replaced")
storage.write(args.output, result)
storage.keep_only(days, f"{args.output}.days/????-??-??.*")
print(f"wrote {args.output}: {len(result)} bytes, from {len(days)} days")
