"""S3, on a mock at 127.0.0.1. The Spark that pip installs has no connector for it."""

import os

import numpy as np
import pytest
from pyarrow import fs

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from tests.checks import exact, frame

pytestmark = pytest.mark.slow
PROTOCOL = Protocol(4, 16, 1, 16, 1)


@pytest.fixture
def s3(monkeypatch):
    """Turns a name into a URI in an empty bucket."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    import boto3
    from moto.server import ThreadedMotoServer

    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    address = "{}:{}".format(*server.get_host_and_port())
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{address}")
    bucket = f"bucket-{server.get_host_and_port()[1]}"
    boto3.client("s3", endpoint_url=f"http://{address}").create_bucket(Bucket=bucket)
    options = f"endpoint_override={address}&scheme=http&region=us-east-1"
    yield lambda name: f"s3://{bucket}/{name}?{options}"
    server.stop()


def test_parties_exchange_their_files(s3, engine):
    table = frame(k=np.arange(1000) % 3)
    ldp.save(PROTOCOL, s3("p.json"))
    ldp.sketch(table, "k", s3("p.json"), out=s3("all/a"), engine=engine)
    assert ldp.perturb(table, "k", s3("p.json"), out=s3("reports"))["reports"] == 1000
    ldp.aggregate(s3("reports"), s3("p.json"), out=s3("all/b"), engine=engine)
    assert ldp.estimate(s3("all/a"), s3("all/b")).rows == (1000, 1000)
    assert len(ldp.rank(s3("all/a"), s3("all")).matches) == 2
    with pytest.raises(InputError, match="already exists"):
        ldp.save(PROTOCOL, s3("p.json"))


def test_tables_are_read_in_place(s3, engine, tmp_path):
    frame(k=[1, 1, 2], p=["a", "b", "b"]).to_parquet(tmp_path / "t", partition_cols=["p"])
    (tmp_path / "t" / "_SUCCESS").write_text("done")
    frame(k=[1, 2, 2], p="b").to_csv(tmp_path / "u.csv.gz", index=False)
    system, bucket = fs.FileSystem.from_uri(s3(""))
    for file in (x for x in tmp_path.rglob("*") if x.is_file()):
        target = f"{bucket}/{file.relative_to(tmp_path)}"
        fs.copy_files(str(file), target, destination_filesystem=system)
    assert exact(s3("t"), s3("u.csv.gz"), ["k", "p"], engine=engine) == 3
    assert exact(s3("t/p={a,c}/*.parquet"), s3("*.gz"), "k", engine="local") == 1
    assert ldp.join_size(s3("t"), s3("t/p=a"), "k", 4, engine="local").spent == (2, 2)
    with pytest.raises(InputError, match="does not exist"):
        exact(s3("nothing"), s3("t"), "k", engine="local")
