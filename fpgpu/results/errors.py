"""The error of each quantity of a result, from its stored fields."""

from collections.abc import Mapping

from fpgpu.arrays import Array
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import QUANTITY
from fpgpu.storage.header import Header


def named_errors(header: Header, fields: Mapping[str, Array]) -> dict[str, Array]:
    """Each member's error, by the name of the quantity."""
    if q.ERRORS.name in fields:
        return dict(zip(header.coords[QUANTITY], fields[q.ERRORS.name].T, strict=True))
    if q.ERROR_ESTIMATE.name not in fields:
        return {}
    # Earlier releases stored one error for each group of quantities, or one for all.
    groups = dict.fromkeys((*q.MOMENTS, q.COVARIANCE), q.MOMENT_ERROR.name)
    groups |= dict.fromkeys(q.FLOWS, q.FLOW_ERROR.name)
    held = {*header.variables, *[q.DENSITY.name] * (q.MEAN.name in header.variables)}
    return {
        each.name: fields.get(groups.get(each, ""), fields[q.ERROR_ESTIMATE.name])
        for each in q.JUDGED
        if each.name in held
    }
