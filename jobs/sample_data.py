"""Write the synthetic tables that the job files in conf/ name. This needs no Spark.

python jobs/sample_data.py [FOLDER]
"""

import argparse
import hashlib
from pathlib import Path

import pandas as pd

from ldp_udfs.evaluation.datasets import linked_tables, zipf

ROWS, SKEW, KEYS = 200_000, 1.5, 10_000


def customers() -> dict[str, pd.DataFrame]:
    """Two lists that share 50,000 addresses. The bank's is untidy, and the shop's is hashed."""
    bank = [f" Customer{index // 2}@Example.com" for index in range(ROWS)]
    shop = (f"customer{index}@example.com" for index in range(50_000, 50_000 + ROWS))
    digests = [hashlib.sha256(address.encode()).hexdigest() for address in shop]
    return {"bank": pd.DataFrame({"email": bank}), "shop": pd.DataFrame({"email": digests})}


def write(folder: Path) -> None:
    visits, purchases = zipf(SKEW, ROWS, KEYS).frames()
    _, chain = linked_tables(3, SKEW, ROWS, KEYS)
    searches, clicks, offers = chain.values()
    tables = {"visits": visits, "purchases": purchases}
    tables |= {"searches": searches, "clicks": clicks, "offers": offers} | customers()
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        named = table.rename(columns={"key": "product", "k0": "term", "k1": "product"})
        named.to_parquet(folder / f"{name}.parquet", index=False)
    print(f"Wrote {', '.join(tables)} to {folder}, {ROWS:,} rows each.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="data", help="default: data")
    write(parser.parse_args().folder)
