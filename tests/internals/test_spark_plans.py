"""What the package reads from a DataFrame's plan."""


def test_a_stored_row_id_needs_no_pinning(spark):
    from ldp_udfs.engines.spark import lineage

    rows = spark.range(10).selectExpr("id + 1 AS id", "rand() AS other").repartition(2)
    assert lineage.is_stored(spark.range(10).selectExpr("id + 1 AS id").repartition(2), "id")
    assert not lineage.is_stored(rows, "other")
    small = spark.sql("SELECT k, monotonically_increasing_id() AS id FROM VALUES (1), (2) t(k)")
    wide = rows.selectExpr(
        *(f"id AS c{n}" for n in range(40)), "row_number() OVER (ORDER BY id) id"
    )
    assert lineage.is_drawn(small, "id")
    assert lineage.is_drawn(wide.cache(), "id")
    wide.unpersist()
