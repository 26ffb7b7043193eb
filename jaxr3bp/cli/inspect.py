"""The `inspect` command."""

import contextlib
import functools
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ..core.errors import InputError
from ..core.files import format_json, write_text
from ..io.ephemeris.export import summarize_track
from ..io.ephemeris.oem import write_oem
from ..io.ephemeris.reader import read_ephemeris
from ..io.ephemeris.spk import write_spk
from ..io.export import write_csv
from ..mission.track import Track, nearest_system
from ..model.dates import DAY
from ..model.ephemeris import Ephemeris
from ..model.gravity import PUBLISHED_DEGREE
from ..model.rotating import real_pair
from .mission import chosen_forces, describe_eclipses
from .output import output_folder
from .pipeline import Pipeline, chosen_system


def inspect_file(arguments: Namespace, _: Pipeline) -> None:
    writers = _writers(arguments)
    if (system := chosen_system(arguments)) is not None:
        real_pair(system)
        if arguments.out is None:
            raise InputError("--system names the frame of the report, which needs --out")
    with contextlib.nullcontext() if arguments.out is None else output_folder(arguments.out):
        bodies = None if arguments.kernel is None else Ephemeris(arguments.kernel, bodies=())
        track = read_ephemeris(arguments.file, body=arguments.body, model=bodies)
        has_moon = arguments.perturbers is None or "moon" in map(str.lower, arguments.perturbers)
        degrees = {"earth_degree": PUBLISHED_DEGREE, "moon_degree": PUBLISHED_DEGREE * has_moon}
        model = chosen_forces(arguments, span=(track.et.min() - DAY, track.et.max() + DAY), **degrees)
        summary = summarize_track(track, model, least_m_s=arguments.least_burn)
        for write in writers:
            write(track)
        if arguments.out is not None:
            from ..reports.mission import track_report  # matplotlib is slow to import

            frame = nearest_system(track) if system is None else system
            write_text(arguments.out / "report.html", track_report(track, summary, frame, model))
            write_text(arguments.out / "summary.json", format_json(summary))
    if arguments.json:
        sys.stdout.write(format_json(summary))
    else:
        _print_summary(summary)


def _writers(arguments: Namespace) -> list[Callable[[Track], None]]:
    oem = functools.partial(write_oem, form=arguments.oem_form or "standard")
    by_suffix: dict[str, Callable[..., None]] = {".oem": oem, ".bsp": write_spk, ".csv": write_csv}
    for path in arguments.to:
        if path.suffix.lower() not in by_suffix:
            raise InputError(f"--to {path} must end in {', '.join(by_suffix)}")
        if path.exists() and arguments.file.exists() and path.samefile(arguments.file):
            raise InputError(f"writing over {path} would lose its own comments, centre and frame: choose another name")
    if arguments.oem_form is not None and not any(path.suffix.lower() == ".oem" for path in arguments.to):
        raise InputError("--oem-form needs --to FILE.oem")
    return [functools.partial(by_suffix[path.suffix.lower()], path) for path in arguments.to]


def _print_summary(summary: dict[str, Any]) -> None:
    print(summary["name"])
    print(f"  from:     {summary['epoch']} TDB, for {summary['days']:.3f} days")
    print(f"  rows:     {summary['rows']}, in {summary['segments']} segment{'s' * (summary['segments'] > 1)}")
    print(f"  closest:  Earth {summary['closest_earth_km']:.0f} km, Moon {summary['closest_moon_km']:.0f} km")
    print(f"  eclipses: {describe_eclipses(summary['eclipses'])}")
    print(f"  burns:    {len(summary['burns'])}, of {summary['delta_v_m_s']:.6g} m/s in all")
    for burn in summary["burns"]:
        print(f"    {burn['date'][:19]}  {burn['m_s']:9.3f} m/s, within {burn['seconds']:.0f} s")
