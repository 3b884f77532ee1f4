"""The driver's access to files, through the file systems that Spark is configured with."""

import sys
from contextlib import closing
from typing import Any

from py4j.protocol import Py4JJavaError  # type: ignore[import-untyped]
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as sql


class Storage:
    def __init__(self, spark: SparkSession, output: str, mark: bytes) -> None:
        """Stops unless `output` is new, empty or begins with `mark`."""
        context: Any = spark.sparkContext  # PySpark has no public way to write one file.
        settings = context._jsc.hadoopConfiguration()
        settings.set("fs.permissions.umask-mode", "077")
        self.spark, self.path = spark, context._jvm.org.apache.hadoop.fs.Path
        old = self.path(output)
        self.disk = context._jvm.org.apache.hadoop.fs.FileSystem.newInstance(old.toUri(), settings)
        self.disk.setWriteChecksum(False)
        if self.disk.exists(old) and not (self.disk.isFile(old) and self.mark(old) in (b"", mark)):
            sys.exit(f"{output} exists and is of another kind, so it is not replaced")

    def mark(self, file: object) -> bytes:
        with closing(self.disk.open(file)) as stream:
            return bytes(stream.readNBytes(8))

    def days_in(self, traces: str) -> list[tuple[str, int, int]]:
        """Each day, the number of its hosts, and a hash of its files' names, sizes and times."""
        reader = self.spark.read.options(recursiveFileLookup=True, pathGlobFilter="*.parquet")
        layout = r"/host=([^/]+)/date=(\d{4}-\d\d-\d\d)/[^/]+$"
        host, day = (sql.regexp_extract("path", layout, group) for group in (1, 2))
        files = sql.bit_xor(sql.xxhash64("path", "length", "modificationTime"))
        try:
            days = reader.format("binaryFile").load(traces).groupBy(day)
        except AnalysisException as error:
            sys.exit(f"cannot read the traces: {error}")
        rows = days.agg(sql.count_distinct(host), files).collect()
        return sorted((row[0], row[1], row[2]) for row in rows if row[0])

    def has(self, name: str) -> bool:
        """Whether there is such a file with anything in it."""
        file = self.path(name)
        return bool(self.disk.exists(file) and self.disk.getFileStatus(file).getLen())

    def write(self, name: str, content: bytes) -> None:
        target = self.path(name)
        partial = self.path(target.getParent(), f".{target.getName()}.partial")
        stream = self.disk.create(partial, True)
        stream.write(content)
        stream.close()
        if not self.rename(partial, target):
            self.disk.delete(target, False)
            if not self.rename(partial, target):
                sys.exit(f"cannot rename {partial} to {name}")

    def rename(self, file: object, target: object) -> bool:
        """Where the target exists, HDFS returns false and S3A throws."""
        try:
            return bool(self.disk.rename(file, target))
        except Py4JJavaError as error:
            if error.java_exception.getClass().getSimpleName() != "FileAlreadyExistsException":
                raise
            return False

    def keep_only(self, names: list[str], pattern: str) -> None:
        kept = {self.path(name).getName() for name in names}
        for file in self.disk.globStatus(self.path(pattern)):
            if file.getPath().getName() not in kept:
                self.disk.delete(file.getPath(), False)
