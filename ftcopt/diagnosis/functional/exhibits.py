"""What a functional observer puts into the report."""

from collections.abc import Mapping

from ftcopt.diagnosis.functional.parity import CHECK_POINTS, Parity
from ftcopt.exhibits import Chart, Panel, Series, Table
from ftcopt.simulation import Context, Run


def design_tables(found: Mapping[str, Parity]) -> list[Table]:
    """The parity vectors of each fault, then an overview."""
    rows = [[fault, len(p.rates), p.rates.min(), p.lag, p.residual] for fault, p in found.items()]
    columns = ["fault", "order", "slowest rate", "lag behind a ramp", "error of the identity"]
    caption = (
        f"The identity was checked on {2 * CHECK_POINTS} random points that were not used to "
        "find it, out to the limits. Its worst error is given as a share of the fault's range."
    )
    overview = Table("Functional observer", columns, rows, caption)
    return [*(_parity_table(fault, parity) for fault, parity in found.items()), overview]


def _parity_table(fault: str, parity: Parity) -> Table:
    rows = [[name, *entries] for name, entries in zip(parity.terms, parity.beta.T, strict=True)]
    caption = "They weigh deviations from the operating point, in the plant's units."
    least, most = parity.gain
    if most - least > 1e-6:
        caption += (
            f" The fault's effect varies with the inputs and the state: from {least:.2g} to "
            f"{most:.2g} times that at the operating point. The estimate's speed varies with it"
            + ("." if least > 0 else ", and it diverges where the effect is reversed.")
        )
    columns = ["term", *(f"β{k}" for k in range(len(parity.beta)))]
    kept = [row for row in rows if any(row[1:])]
    return Table(f"Parity vectors of {fault}", columns, kept, caption)


def show_run(context: Context, fault: str, lag: float, run: Run) -> None:
    """After a run: the estimate against its threshold and the true fault."""
    if not run.detailed:
        return
    plant, name = context.plant, f"{context.name}.{fault}"
    series = [
        Series("estimate", "t", name),
        Series("alarm level", "t", f"{name}.threshold", "dashed"),
    ]
    if fault in run.columns:
        series.append(Series("true fault", "t", fault))
    caption = f"The estimate trails a ramp by {lag:.3g} {plant.time_unit}".strip() + "."
    panel = Panel(plant.label("t"), plant.label(fault), series)
    run.show(Chart(f"Estimate of {fault} by {context.name}", [panel], caption))
