"""Stored results: one NPZ file with JSON metadata, and no pickle. docs/file-formats.md has the layout."""

import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np

from ..connections.channel import Channel
from ..connections.matching import make_route
from ..core.errors import InputError
from ..core.version import VERSION
from ..model.problem import Problem
from ..model.rtbp import RTBP, Units
from ..normal_form.birkhoff import BirkhoffHamiltonian, NormalForm
from ..orbits.nhim import NHIM
from ..orbits.periodic import PeriodicOrbit
from ..scattering.samples import MapSamples
from ..scattering.ssm import AnnulusSeries, ScatteringMap
from ..transfer.goal import Goal
from ..transfer.plan import Controls, Plan
from ..transfer.trajectory import Trajectory
from .files import PathLike, atomic_file, read_bytes

FORMAT = "jaxr3bp"
FORMAT_VERSION = 1
MAX_BYTES = 2**31

CONVENTIONS = {
    "frame": "rotating; larger primary at x = -mu, smaller at 1 - mu; state (x, y, z, vx, vy, vz)",
    "jacobi": "JPL: C = 2 Omega - v^2, without mu (1 - mu)",
    "action": "I = 1000 J_v, in local coordinates scaled by gamma",
}

# These names are the format. A change to them needs a new FORMAT_VERSION and a migration in `load`.
_RESULTS: dict[str, tuple[type, str]] = {
    "normal_form": (NormalForm, "system point order hamiltonian origin linear forward inverse"),
    "nhim": (NHIM, "normal_form jacobi energy max_action delta error"),
    "channel": (Channel, "nhim destination crossings number max_action guesses orientation"),
    "samples": (MapSamples, "action phase new_action new_phase details problem channel"),
    "scattering_map": (ScatteringMap, "series details error problem channel"),
    "plan": (Plan, "nhim maps controls word final_turns goal options on_maps"),
    "trajectory": (
        Trajectory,
        "plan times states segment passage_times actions phases start_action defect closest refined",
    ),
    "periodic_orbit": (PeriodicOrbit, "system state period"),
}
_RECORDS = _RESULTS | {
    "system": (RTBP, "mu units"),
    "units": (Units, "length_km time_s radii_km name bodies"),
    "problem": (Problem, "mu point jacobi order delta destination"),
    "hamiltonian": (BirkhoffHamiltonian, "coefficients"),
    "series": (AnnulusSeries, "mean waves domain"),
    "controls": (Controls, "start_action start_phase burn_phase burn_size"),
    "goal": (Goal, "start target via tolerance end_phase land clearance margin"),
}
_KINDS = {cls: kind for kind, (cls, _) in _RECORDS.items()}


def save(path: PathLike, result: Any) -> None:
    """Store a result, or a list of results of one problem. An interrupted write leaves the old file whole."""
    items = list(result) if isinstance(result, list | tuple) else [result]
    for item in items:
        if _KINDS.get(type(item)) not in _RESULTS:
            names = ", ".join(cls.__name__ for cls, _ in _RESULTS.values())
            raise InputError(f"cannot store a {type(item).__name__}: only {names}, or a list of them")
    problem: dict[str, Any] = dict.fromkeys(("mu", "point", "jacobi", "order"))
    for item in items:
        for name, value in _describe(item).items():
            if problem[name] not in (None, value):
                raise InputError(
                    f"these objects belong to different problems: "
                    f"{name} is {problem[name]} for one and {value} for another"
                )
            problem[name] = value
    arrays: dict[str, np.ndarray] = {}
    content = _encode(result, arrays, {})
    metadata = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": VERSION,
        **problem,
        "conventions": CONVENTIONS,
        "content": content,
    }
    arrays["metadata"] = np.array(json.dumps(metadata))
    if sum(array.nbytes for array in arrays.values()) > 0.99 * MAX_BYTES:
        raise InputError(f"this result is over the limit of {MAX_BYTES // 2**20} MiB for one file: split it")
    with atomic_file(path) as stream:
        np.savez_compressed(stream, allow_pickle=False, **arrays)


def load(path: PathLike) -> Any:
    """Open what `save` stored."""
    content = read_bytes(path, MAX_BYTES)
    if not content.startswith(b"PK"):
        raise InputError(f"{path} is not a jaxr3bp file: it is {'not an NPZ archive' if content else 'empty'}")
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > MAX_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES // 2**20} MiB")
            metadata = json.loads(str(archive["metadata"])) if "metadata" in archive else None
            if not isinstance(metadata, dict) or metadata.get("format") != FORMAT:
                raise InputError(f"{path} is not a jaxr3bp file: it has no jaxr3bp metadata")
            if metadata["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {metadata['version']}, and jaxr3bp {VERSION} reads up to "
                    f"{FORMAT_VERSION}: upgrade jaxr3bp"
                )
            return _decode(metadata["content"], archive)
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        MemoryError,
    ) as error:
        raise InputError(f"{path} is truncated or damaged ({type(error).__name__}: {error})") from None


def _describe(item: Any) -> dict[str, Any]:
    if isinstance(item, PeriodicOrbit):
        return {"mu": float(item.system.mu)}
    if isinstance(item, NormalForm):
        return {"mu": float(item.system.mu), "point": item.point, "order": item.order}
    item = item.plan if isinstance(item, Trajectory) else item
    problem = (item.nhim if isinstance(item, Plan) else item).problem
    return {} if problem is None else {name: getattr(problem, name) for name in ("mu", "point", "jacobi", "order")}


def _encode(value: Any, arrays: dict[str, np.ndarray], names: dict[int, str]) -> Any:
    if kind := _KINDS.get(type(value)):
        return {"kind": kind} | {
            field: _encode(getattr(value, field), arrays, names) for field in _RECORDS[kind][1].split()
        }
    if isinstance(value, list):
        return {"list": [_encode(item, arrays, names) for item in value]}
    if isinstance(value, tuple):
        return [_encode(item, arrays, names) for item in value]
    if hasattr(value, "dtype") and not isinstance(value, np.generic):
        # Channels of one NHIM share its series, which is stored once.
        name = names.setdefault(id(value), f"array{len(names)}")
        arrays[name] = np.asarray(value)
        return {"array": name}
    return {"scalar": value.item()} if isinstance(value, np.generic) else value


def _decode(node: Any, archive: Any) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, archive) for item in node)
    if not isinstance(node, dict):
        return node
    if "list" in node:
        return [_decode(item, archive) for item in node["list"]]
    if "array" in node:
        return archive[node["array"]]
    if "scalar" in node:
        return np.array(node["scalar"])[()]
    cls, names = _RECORDS[node["kind"]]
    fields = {name: _decode(node[name], archive) for name in names.split()}
    if cls is Controls:
        return Controls(**fields)
    if cls is Channel:
        fields["route"] = make_route(fields["nhim"], fields["destination"], fields["crossings"])
    # The constructors compute their fields, and here they are already known.
    result: Any = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result
