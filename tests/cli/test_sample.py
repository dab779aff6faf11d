from pathlib import Path


def test_sample_replaces_no_other_data_unless_asked(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    (mine := Path("data/shop.parquet")).write_text("mine")
    assert "holds other data" in cli("sample").err
    assert list(Path("data").iterdir()) == [mine] and mine.read_text() == "mine"
    assert cli("sample", "--overwrite").code == 0
    written = mine.stat().st_mtime_ns
    assert "data/shop.parquet" in cli("sample").out
    assert mine.stat().st_mtime_ns == written and mine.stat().st_size > 10**6


def test_sample_replaces_no_ledger_and_names_a_bad_folder(cli, tmp_path):
    ledger = tmp_path / "visits.parquet"
    assert cli("budget", ledger, "--allow", "orders=1").code == 0
    assert "ledger" in cli("sample", tmp_path, "--overwrite").err
    assert list(tmp_path.iterdir()) == [ledger]
    assert cli("sample", tmp_path / ("x" * 300)).code == 2
