"""`ldpjoin demo`: two methods and the exact answer on real data."""

from ldp_udfs.cli import render
from ldp_udfs.cli.flags import Engine, Epsilon
from ldp_udfs.methods.result import number


def demo(epsilon: Epsilon = 4.0, engine: Engine = "auto") -> None:
    """How many pairs of people born in 1990 and in 2017 share a first name?"""
    from ldp_udfs.evaluation.demo import run

    print("How many pairs of people born in the US in 1990 and in 2017 share a first name?\n")
    with render.progress_bar() as progress:
        results, exact, obstacle = run(epsilon, engine, progress)
    rows = [
        (
            result.method,
            number(result.estimate),
            render.span(result.low, result.high),
            render.error_of(result.estimate, exact),
        )
        for result in results
    ]
    heads = ["method", "pairs", "95% interval", "error"]
    render.print_table(heads, [*rows, ("exact", number(exact), "not private", "")])
    first = results[0]
    where = "on Spark" if first.engine == "spark" else "in process"
    print(f"\n{first.rows[0]:,} and {first.rows[1]:,} rows, one a person. It ran {where}", end="")
    print(f", because {obstacle}." if obstacle else ".")
    print(
        f"Each estimate randomised every name with ε = {first.epsilon:g}. Every run spends ε again."
    )
    print("Data: US Social Security Administration (CC0).")
    render.warn(dict.fromkeys(warning for result in results for warning in result.warnings))
