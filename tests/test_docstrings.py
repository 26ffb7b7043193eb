"""`help()` on a public name says what each argument is, and what comes back."""

import enum
import inspect
import re
import textwrap
from collections.abc import Iterator

import pytest
from support import ROOT

import jaxr3bp as r3
from jaxr3bp.mission.burns import Burn
from jaxr3bp.mission.eclipses import Eclipse
from jaxr3bp.mission.orbit import Actions, Flyby
from jaxr3bp.model.libration import LibrationPoint
from jaxr3bp.orbits.bifurcation import Bifurcation
from jaxr3bp.orbits.manifold import Location
from jaxr3bp.paper.study import ErrorTables
from jaxr3bp.planning.drift import DriftOrbit
from jaxr3bp.planning.path import Point
from jaxr3bp.scattering.dynamics import Resonance, ResonantOrbit
from jaxr3bp.scattering.interpolation import DividedDifferences
from jaxr3bp.scattering.kam import InvariantCurve
from jaxr3bp.scattering.theorem import TheoremCheck
from jaxr3bp.shooting.optimum import Multipliers
from jaxr3bp.tori.inner import TorusPoint

# Users receive these, though `jaxr3bp` does not export them.
RESULTS = [
    Actions,
    Bifurcation,
    DividedDifferences,
    DriftOrbit,
    Burn,
    Eclipse,
    ErrorTables,
    Flyby,
    InvariantCurve,
    LibrationPoint,
    Location,
    Multipliers,
    Point,
    Resonance,
    ResonantOrbit,
    TheoremCheck,
    TorusPoint,
]
MANUAL = (ROOT / "docs" / "api.md").read_text().splitlines()


def members(cls):
    """The call, the properties of a result, and the methods and properties on the manual's lines about the class."""
    lines = [line for line in MANUAL if re.search(rf"`{cls.__name__}\b", line)]
    named = {"__call__", *re.findall(r"`(?:\w+\.)?(\w+)", " ".join(lines))}
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if isinstance(member, property):
            if name in named or cls in RESULTS:
                yield name, member
        elif name in named and inspect.isfunction(method := getattr(cls, name)):
            yield name, method


def public():
    found = {name: getattr(r3, name) for name in [*r3.__all__, "Taylor"]}
    for prefix, module in (("plot", r3.plot), ("paper", r3.paper)):
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    found |= {cls.__name__: cls for cls in RESULTS}
    # The named systems are instances.
    found = {name: item for name, item in found.items() if inspect.isclass(item) or inspect.isfunction(item)}
    for owner, cls in list(found.items()):
        if inspect.isclass(cls):
            found |= {f"{owner}.{name}": member for name, member in members(cls)}
    return found


def section(text, title):
    found = re.search(rf"^{title}:\n((?: {{4}}.+\n?)+)", text, re.MULTILINE)
    return textwrap.dedent(found[1]) if found else ""


def entries(text, title):
    return re.findall(r"^(\*{0,2}\w+): \S", section(text, title), re.MULTILINE)


def parameters(item):
    if inspect.isclass(item):
        if issubclass(item, BaseException):
            return []
        if issubclass(item, enum.Enum):
            return list(item.__members__)
        if issubclass(item, tuple):
            return list(item._fields)
        item = item.__init__
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    listed = inspect.signature(item).parameters.values()
    return [stars.get(each.kind, "") + each.name for each in listed if each.name != "self"]


def has_own_constructor(cls):
    """False for a dataclass, a named tuple or an enumeration, whose fields are its arguments."""
    code = getattr(inspect.unwrap(cls.__init__), "__code__", None)
    return code is not None and code.co_filename.startswith(r3.__path__[0])


def faults(item):
    text = inspect.cleandoc(item.__doc__ or "")
    # A dataclass or a named tuple without a docstring is given its signature as one.
    if not text or (inspect.isclass(item) and text.startswith(f"{item.__name__}(")):
        return ["no docstring"]
    if isinstance(item, property):
        return []
    wanted, described = parameters(item), entries(text, "Args")
    found = [f"`{name}` is no parameter" for name in described if name not in wanted]
    if inspect.isclass(item) and not has_own_constructor(item):
        described += entries(text, "Attributes")
    found += [f"`{name}` is not described" for name in wanted if name not in described]
    if inspect.isfunction(item):
        # The second is that of a context manager which gives nothing.
        gives = inspect.signature(item).return_annotation not in (None, Iterator[None])
        if gives and not section(text, "Returns"):
            found.append("no Returns")
    return found


def test_every_public_name_describes_its_arguments_and_its_result():
    offenders = [f"{name}: {', '.join(found)}" for name, item in public().items() if (found := faults(item))]
    if offenders:
        pytest.fail("\n".join(offenders), pytrace=False)


def test_the_manual_leads_to_methods_and_properties():
    expected = {"RTBP.jacobi", "NHIM.inner_map", "NormalForm.to_state", "Channel.__call__", "Trajectory.elapsed"}
    assert expected <= set(public())


def test_each_kind_of_fault_is_seen():
    def vague(state, time, **options) -> float:
        """Fly.

        Args:
            state: Where to start.
                time: This line only continues the one before.
            options: It lacks its stars.
        """

    assert faults(vague) == [
        "`options` is no parameter",
        "`time` is not described",
        "`**options` is not described",
        "no Returns",
    ]
    assert faults(lambda: None) == faults(property(lambda self: 0)) == ["no docstring"]
