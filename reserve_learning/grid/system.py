"""A power system: its units, its zones, and how forecast errors land on the zones."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class System:
    """The tables that a program is built from.

    Attributes:
        generators: Indexed by name. ``zone, p_min_mw, p_max_mw, energy_cost, reserve_cost``;
            optional ``down_reserve_cost`` and ``reserve_max_mw``, NaN for none.
        zones: Indexed by zone. ``load_mw``; optional ``transfer_limit_mw``, NaN for none.
        exposure: Zones by series, + for load and - for generation.
        notes: What the reader assumed or ignored, one sentence each.
    """

    generators: pd.DataFrame
    zones: pd.DataFrame
    exposure: pd.DataFrame
    notes: tuple[str, ...] = ()
