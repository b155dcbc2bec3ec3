"""Results pickled by 0.1.0, whose `_source` held the engine's objects of that release.

Those objects are read only through `vars`, as 0.1.0 wrote them, so their classes are free to
change. The paths that such pickles name and that no longer exist get stand-ins here.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from .models.checks import numeric
from .models.descriptor import DescriptorSystem
from .models.low_rank import LowRank
from .models.question import OPAQUE_STRUCTURE, record_problem
from .models.record import Record, record_model, record_polynomial

# 0.1.0 stored a Hamiltonian margin only in the text of `quantity`, after these words.
_MARGIN_PHRASE = " to a Hamiltonian margin of "


class _StandIn:
    """Takes the place of any class of the old engine."""

    def __new__(cls, *_: Any) -> _StandIn:
        return super().__new__(cls)


# The classes that pickles of 0.1.0 name, by their module of that release.
_FORMER_MODULES: dict[str, dict[str, type]] = {
    "models.realization": {"Realization": _StandIn},
    "models.sparse": {"LowRank": LowRank},
    "numerics.compression": {"Compressed": _StandIn},
    "numerics.holder": dict.fromkeys(("BlockNorm", "RowSum", "StackedRealGain"), _StandIn),
    "numerics.measures": {"Gain": _StandIn},
    "numerics.performance": dict.fromkeys(("ComplexLoop", "RealLoop"), _StandIn),
    "numerics.real_gain": dict.fromkeys(("RealGain", "RealVectorGain"), _StandIn),
    "radii.evidence": dict.fromkeys(("Curve", "Source"), _StandIn),
}
for _path, _classes in _FORMER_MODULES.items():
    _module = sys.modules[f"{__package__}.{_path}"] = ModuleType(f"{__package__}.{_path}")
    vars(_module).update(_classes)


def migrated(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a result of 0.1.0, with as much of `_problem` as its `_source` tells."""
    fields = dict(fields)
    source = fields.pop("_source", None)
    if isinstance(source, tuple):
        fields["_problem"] = _repair(*source, is_sparse=_is_large(fields, source[1]))
    elif source is not None:
        fields["_problem"] = _radius(vars(source), fields["quantity"])
    return fields


def _is_large(fields: dict[str, Any], change: Any) -> bool:
    """Whether this is the repair of a large sparse model, whose `change` is of a projection."""
    return type(fields["perturbation"]) is not type(change)


def _matrices(realization: Any) -> tuple[Any, ...]:
    """(A, B, C, D) of a stored `Realization`."""
    return tuple(vars(realization)[key] for key in "ABCD")


def _model(model: Any) -> tuple[Record, tuple[Any, ...] | None]:
    """The records of a `Model` and of its realization."""
    old = vars(model)
    matrices, form = _matrices(old["given"]), old["form"]
    record = {"form": form, "dt": old["dt"] or 0, "names": old["names"], "A": matrices[0]}
    if form != "array":
        record |= dict(zip("ABCD", matrices, strict=True), E=old["E"])
    if form == "transfer":  # its coefficients were not stored
        record |= {"form": "statespace", "derived": True}
    return record, matrices if old["realization_note"] else None


def _repair(model: Any, change: Any, kind: str | None, *, is_sparse: bool) -> Record:
    """The record of a repair; `kind` is None for one of `nearest_stable`."""
    record, realization = _model(model)
    if kind is None:
        return record_problem("nearest_stable", record, realization)
    if not is_sparse:
        return record_problem("nearest_passive", record, realization, kind=kind)
    small = {"model": record | {"derived": True}, "change": change}
    return record_problem("nearest_passive", None, None, kind=kind) | {"plot": small}


def _radius(source: dict[str, Any], quantity: str) -> Record | None:
    """The record of a radius, from the `functools.partial` that would have computed it again."""
    call = source["recompute"]
    if call is None:
        return _loop(source, quantity)
    function, (given, *ports) = call.func.__name__, call.args
    options = dict(zip(("nu", "ny"), ports, strict=False), field=source["field"], **call.keywords)
    if _MARGIN_PHRASE in quantity:  # stored only as these six digits
        options["hamiltonian_margin"] = float(quantity.partition(_MARGIN_PHRASE)[2])
    if function == "polynomial_radius":
        model, realization = record_polynomial(given, options.pop("dt")), None
        for key in ("weights", "left", "right"):
            options[key] = None if options[key] is None else numeric(options[key], key)
    elif isinstance(given, DescriptorSystem):
        model, realization = record_model(given, given.dt), None
    else:
        model, realization = _model(given)
    return record_problem(function, model, realization, **options)


def _loop(source: dict[str, Any], quantity: str) -> Record | None:
    """Under a `Structure`, or where no Δ was found, only the curve of the loop was stored."""
    names = [name for name in ("passivity", "performance") if f" {name} radius" in quantity]
    if not (names and source["curves"]):
        return None
    curve = vars(source["curves"][0])
    options = {"field": quantity.split()[0].lower()}
    if names == ["passivity"]:
        options["perturb"] = OPAQUE_STRUCTURE
    loop = {key: vars(curve["measure"])[key] for key in ("kind", "nu", "ny")}
    loop |= {"plant": _matrices(curve["system"]), "dt": source["dt"]}
    return record_problem(f"{names[0]}_radius", None, None, **options) | {"plot": loop}
