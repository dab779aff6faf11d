"""A partner's published sketch, where a query takes it for a table of its one join key."""

from collections.abc import Sequence

from ldp_udfs.core.holder import HolderSketch
from ldp_udfs.core.sketch import DEFAULT_KEY
from ldp_udfs.inputs.dataset import Dataset, Origins, origins_named
from ldp_udfs.inputs.spelling import ColumnProfile


class SketchDataset(Dataset):
    """Its column has the key's name. A key that was given none goes by whatever is `wanted`."""

    def __init__(self, sketch: HolderSketch, label: str, wanted: Sequence[str]) -> None:
        self.sketch, self.label, self.columns = sketch, label, sketch.kind.keys
        self.is_list = sketch.kind.measure.distinct
        if self.columns == (DEFAULT_KEY,):
            names = {name.lower(): name for name in (DEFAULT_KEY, *wanted)}
            self.columns, self.columns_assumed = tuple(names.values()), True

    @property
    def origins(self) -> Origins:
        return origins_named(f"sketch {id(self.sketch)}")

    def types(self, column: str) -> set[str]:
        return set()

    def profile(self, column: str) -> ColumnProfile:
        return ColumnProfile()
