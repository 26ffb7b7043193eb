"""Tables of scattering-map points."""

from collections.abc import Sequence

import numpy as np

from ..core.errors import InputError
from ..orbits.nhim import ACTION_SCALE
from ..scattering.samples import MapSamples
from .files import PathLike
from .tables import read_bare_columns, read_columns

SOURCE_COLUMNS = [("I", "action"), ("phi", "phase")]
IMAGE_COLUMNS = [("I_new", "I'", "I_prime", "new_action"), ("phi_new", "phi'", "phi_prime", "new_phase")]


def read_samples(
    path: PathLike | Sequence[PathLike], images: PathLike | Sequence[PathLike] | None = None
) -> MapSamples:
    """Read one or more tables with the columns I, phi, I_new and phi_new.

    With `images`, read Roldan's pairs of `dom` and `rng` files instead: no header, columns J_v and φ_v.
    """
    paths = _listed(path)
    if images is None:
        return MapSamples(*np.concatenate([read_columns(each, [*SOURCE_COLUMNS, *IMAGE_COLUMNS]) for each in paths]).T)
    if len(paths) != len(_listed(images)):
        raise InputError(f"each dom file needs its rng file, but there are {len(paths)} and {len(_listed(images))}")
    tables = []
    for pair in zip(paths, _listed(images)):
        source, image = (read_bare_columns(each, 2) * [ACTION_SCALE, 1] for each in pair)
        if len(source) != len(image):
            raise InputError(
                f"{pair[0]} has {len(source)} rows and {pair[1]} has {len(image)}: they must match row by row"
            )
        tables.append(np.hstack([source, image]))
    return MapSamples(*np.concatenate(tables).T)


def _listed(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    listed = list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    if not listed:
        raise InputError("no files were given")
    return listed
