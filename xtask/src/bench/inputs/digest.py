"""Loads a CSV file into SQLite and prints its totals as a mail message."""

import argparse
import csv
import decimal
import email.message
import json
import logging
import pathlib
import sqlite3

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("table", type=pathlib.Path)
table = parser.parse_args().table
logging.info("reading %s", table)

database = sqlite3.connect(":memory:")
database.execute("create table costs (item, cents integer)")
database.executemany("insert into costs values (?, ?)", csv.reader(table.open()))
totals = database.execute("select item, sum(cents) from costs group by item")

message = email.message.EmailMessage()
message["Subject"] = table.stem
message.set_content(json.dumps({item: str(decimal.Decimal(cents) / 100) for item, cents in totals}))
print(message)
