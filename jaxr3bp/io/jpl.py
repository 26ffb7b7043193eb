"""Files of NASA/JPL's Three-Body Periodic Orbits catalogue."""

import dataclasses
import json
import re
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..flow.section import COORDINATES
from ..model.rtbp import RTBP, Units
from ..model.systems import system_with_mass_ratio
from ..orbits.correction import correct_orbit
from ..orbits.periodic import PeriodicOrbit, as_orbit
from .files import PathLike, write_text
from .tables import Row, Table, format_csv, parse_number, parse_table, read_text

_REQUIRED = [*((name, f"{name}0") for name in COORDINATES), ("period",)]
_OPTIONAL = [
    ("id",),
    ("mu", "mass ratio"),
    ("jacobi", "jacobi constant"),
    ("stability", "stability index"),
    ("days", "period days"),
]


class Catalogue(NamedTuple):
    """The rows of a file. `faults` says, by row index from zero, why a row holds NaN."""

    orbits: PeriodicOrbit
    ids: list[str]
    faults: dict[int, str]
    days_per_unit: float | None = None

    def corrected(self) -> "Catalogue":
        """Each row moved to the nearest true periodic orbit."""
        orbits = correct_orbit(self.orbits.system, self.orbits.state, self.orbits.period)
        lost = {
            int(index): "no periodic orbit was found near it" for index in np.flatnonzero(~np.asarray(orbits.converged))
        }
        return self._replace(orbits=orbits, faults=dict(sorted((lost | self.faults).items())))

    def to_csv(self) -> str:
        """The rows that hold an orbit, in the format of JPL's downloads."""
        kept = np.flatnonzero(self.orbits.converged)
        orbits = self.orbits[kept]
        periods = np.asarray(orbits.period)
        headers = [f"{name}0 ({'LU/TU' if name.startswith('v') else 'LU'}) " for name in COORDINATES]
        columns = {
            "Id ": [self.ids[index] for index in kept],
            **dict(zip(headers, np.asarray(orbits.state).T)),
            "Jacobi constant (LU2/TU2) ": orbits.jacobi,
            "Period (TU) ": periods,
            "Period (days) ": [""] * len(kept) if self.days_per_unit is None else periods * self.days_per_unit,
            "Stability index  ": orbits.stability_index(),
            "Mass ratio": np.full(len(kept), orbits.system.mu),
        }
        return format_csv(columns, quote_all=True)

    def write(self, path: PathLike) -> None:
        write_text(path, self.to_csv())


def read_catalogue(path: PathLike, system: RTBP | None = None) -> Catalogue:
    """Read a CSV download or a JSON reply. `system` is needed only if the file names no mass ratio."""
    text = read_text(path)
    is_json = text.lstrip().startswith("{") or re.search(r'"fields"\s*:', text)
    table, found = _parse_json(path, text) if is_json else _parse_csv(path, text)
    if not table.rows:
        raise InputError(f"{path} holds no orbits")
    if found is not None and system is not None and abs(found.mu / system.mu - 1) > 1e-9:
        raise InputError(f"{path} is for the mass ratio {found.mu}, not {system.mu}")
    system = system if found is None else found
    if system is None:
        raise InputError(f"{path} names no mass ratio: add a 'Mass ratio' column, or give the system")
    values, faults = table.numbers([aliases[0] for aliases in _REQUIRED])
    for index in np.flatnonzero(values[:, 6] <= 0):
        values[index], faults[int(index)] = (
            np.nan,
            f"{table.place} {table.rows[index].line}: the period is not positive",
        )
    ids = [row.cells.get("id") or str(number) for number, row in enumerate(table.rows, 1)]
    days = (parse_number(row.cells.get("days", "")) for row in table.rows)
    ratios = (float(day / period) for day, period in zip(days, values[:, 6]) if day and period > 0)
    return Catalogue(
        as_orbit(system, values), ids, faults, next(ratios, system.units.time_s / 86400 if system.units else None)
    )


def _parse_csv(path: PathLike, text: str) -> tuple[Table, RTBP | None]:
    # Units in brackets are otherwise ignored, and here one tells two columns apart.
    table = parse_table(path, re.sub(r"(?i)period[\s_]*[(\[（]days[)\]）]", "period_days", text), _REQUIRED, _OPTIONAL)
    ratios = [(row, ratio) for row in table.rows if not row.fault and (ratio := parse_number(row.cells.get("mu", "")))]
    if not ratios:
        if table.rows and all(row.fault for row in table.rows):
            table.all_numbers(["period"])
        return table, None
    first, mu = ratios[0]
    for row, ratio in ratios:
        if abs(ratio / mu - 1) > 1e-9:
            raise InputError(f"{path}, line {row.line}: the mass ratio {ratio} differs from {mu} on line {first.line}")
    return table, system_with_mass_ratio(mu)


def _parse_json(path: PathLike, text: str) -> tuple[Table, RTBP | None]:
    try:
        reply = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    reply = _lowered(reply)
    if not isinstance(reply.get("fields"), list) or not isinstance(reply.get("data"), list):
        said = reply.get("message") or reply.get("warning")
        raise InputError(
            f"{path} has no 'fields' and 'data' lists, as a reply with orbits does"
            + (f": it says {said!r}" if said else "")
        )
    fields = [str(field).strip().lower() for field in reply["fields"]]
    if missing := [aliases[0] for aliases in _REQUIRED if aliases[0] not in fields]:
        raise InputError(f"{path} lacks the fields {', '.join(missing)}")
    rows = []
    for number, entry in enumerate(reply["data"], 1):
        whole = isinstance(entry, list) and len(entry) == len(fields)
        cells = dict(zip(fields, (str(value).strip() for value in entry))) if whole else {}
        rows.append(Row(number, cells, None if whole else f"it does not have {len(fields)} values"))
    facts = {name: parse_number(str(value).strip()) for name, value in _lowered(reply.get("system")).items()}
    mu, length, time = (facts.get(name) for name in ("mass_ratio", "lunit", "tunit"))
    if mu is None:
        return Table(path, rows, "entry"), None
    system = system_with_mass_ratio(mu)
    if length and time:
        known = system.units or Units(length, time)
        radii = known.radii_km[0], facts.get("radius_secondary") or known.radii_km[1]
        system = RTBP(mu, dataclasses.replace(known, length_km=length, time_s=time, radii_km=radii))
    return Table(path, rows, "entry"), system


def _lowered(node: Any) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in node.items()} if isinstance(node, dict) else {}
