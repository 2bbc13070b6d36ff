"""Vector registers for Numba, whose compiler leaves the sweeps of a tridiagonal solve scalar."""

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    """One row of a C-ordered array of float64 with `LANES` columns."""


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager, kind):
        super().__init__(manager, kind, _VECTOR)


_ROW, _ROWS = _Lanes("Lanes"), types.float64[:, ::1]


def _address(context, builder, rows, index):
    data = context.make_array(_ROWS)(context, builder, rows).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


@intrinsic
def load(_, rows, index):
    def emit(context, builder, _, args):
        return builder.load(_address(context, builder, *args), align=8)

    return _ROW(_ROWS, types.intp), emit


@intrinsic
def store(_, rows, index, value):
    def emit(context, builder, _, args):
        builder.store(args[2], _address(context, builder, *args[:2]), align=8)

    return types.none(_ROWS, types.intp, _ROW), emit


def _elementwise(emit):
    signature = _ROW(_ROW, _ROW)
    return intrinsic(lambda _, a, b: (signature, lambda _, builder, __, ab: emit(builder, *ab)))


add = _elementwise(lambda builder, a, b: builder.fadd(a, b, flags=["fast"]))
times = _elementwise(lambda builder, a, b: builder.fmul(a, b, flags=["fast"]))
larger = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
