"""The one reader and writer of users' tables: CSV, xlsx and DataFrames.

table = read_table("nodes.csv")
table.integers("node", "bus")          # the first of these names that a column has
table.numbers("peak_kva")              # matches "Peak (kVA)"
table.quantity("p_max_mw")             # also from "P max (kW)" or "200 kW", converted
table.matrix(table.columns[1:])        # (rows, columns)
raise table.error(row, "peak_kva", "must be positive")
table.refuse_unread()                  # last: no column of powers or prices is passed over
"""

from gridlane.io.tables.headings import Heading, parse_heading
from gridlane.io.tables.reading import TableSource, read_table
from gridlane.io.tables.table import Table
from gridlane.io.tables.writing import write_tables

__all__ = ["Heading", "Table", "TableSource", "parse_heading", "read_table", "write_tables"]
