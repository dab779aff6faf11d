"""The synthetic tables that the guides, the examples of `--help` and the job files name."""

import hashlib
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ldp_udfs.core.errors import InputError
from ldp_udfs.evaluation.datasets import linked_tables, zipf
from ldp_udfs.storage.outputs import Output

_ROWS, _SKEW, _PRODUCTS, _POSTCODES = 200_000, 1.5, 10_000, 100


def _shop() -> dict[str, pd.DataFrame]:
    """A few products make up most of the rows."""
    visits, purchases = zipf(_SKEW, _ROWS, _PRODUCTS).frames()
    searches, clicks, offers = linked_tables(3, _SKEW, _ROWS, _PRODUCTS)[1].values()
    row, product = np.arange(_ROWS), np.arange(1, _PRODUCTS + 1)
    channel = np.where(row % 3, "web", "shop")
    purchases = purchases.assign(customer=row // 2, price=row % 81, channel=channel)
    category = np.array(["toys", "books", "music"])[product % 3]
    products = pd.DataFrame({"key": product, "category": category, "kg": product % 5 + 1})
    tables = {"visits": visits, "purchases": purchases, "products": products}
    tables |= {"searches": searches, "clicks": clicks, "offers": offers}
    names = {"key": "product", "k0": "term", "k1": "product"}
    return {name: table.rename(columns=names) for name, table in tables.items()}


def _travellers() -> dict[str, pd.DataFrame]:
    """Both have each postcode equally often, and spell it in different cases."""
    codes = pd.Series([f"AB{row % _POSTCODES}" for row in range(_ROWS)], name="postcode")
    return {"airline": codes.to_frame(), "hotel": codes.str.lower().to_frame()}


def _lists() -> dict[str, pd.DataFrame]:
    """They share 50,000 addresses. The bank's are untidy and repeated, and the shop's hashed."""
    bank = [f" Customer{index // 2}@Example.com" for index in range(_ROWS)]
    shop = (f"customer{index}@example.com" for index in range(50_000, 50_000 + _ROWS))
    digests = [hashlib.sha256(address.encode()).hexdigest() for address in shop]
    return {"bank": pd.DataFrame({"email": bank}), "shop": pd.DataFrame({"email": digests})}


def _campaign() -> dict[str, pd.DataFrame]:
    """Three publishers reached 250,000 people. The advertiser's customers are the first 200,000."""
    person = np.arange(400_000)
    emails = pd.Series(person).map("customer{}@example.com".format)
    reached = {"news": person % 4 == 0, "video": person % 8 < 3, "social": person % 8 % 5 < 1}
    tables = {name: pd.DataFrame({"email": emails[own]}) for name, own in reached.items()}
    spend = 20 + person % 41 + 10 * reached["video"]
    phones = pd.Series(person).map("(312) 2{:06}".format)
    customers = pd.DataFrame({"email": emails, "phone": phones, "spend": spend})[:_ROWS]
    members = pd.DataFrame({"email": emails.where(person % 2 == 0), "phone": "+1 " + phones})
    members["phone"] = members["phone"].where(person % 4 < 2)
    return tables | {"customers": customers, "members": members[100_000:300_000]}


def _holds(path: Path, table: pa.Table) -> bool:
    try:
        return bool(pq.read_table(path).cast(table.schema).equals(table))
    except (OSError, ValueError, pa.ArrowException):
        return False


def write(folder: Path, overwrite: bool) -> dict[Path, pa.Table]:
    """Files that hold these tables already are left as they are, so each guide may begin here."""
    tables = {
        folder / f"{name}.parquet": pa.Table.from_pandas(frame, preserve_index=False)
        for name, frame in (_shop() | _travellers() | _lists() | _campaign()).items()
    }
    due = [path for path, table in tables.items() if not _holds(path, table)]
    if not overwrite and (taken := [path for path in due if os.path.lexists(path)]):
        raise InputError(f"{taken[0]} holds other data. Name another folder, or add --overwrite.")
    outputs = {path: Output(path, overwrite) for path in due}
    for path, output in outputs.items():
        pq.write_table(tables[path], data := io.BytesIO())
        output.write(data.getvalue())
    return tables
