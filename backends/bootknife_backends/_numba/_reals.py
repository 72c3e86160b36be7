"""A Numba type for 32 floats that stay in vector registers: one for each of 32 resamples."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ._lanes import WIDTH, repeated

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


class _Reals(types.Type):  # type: ignore[misc]
    pass


_REALS = _Reals("bootknife.Reals")
register_model(_Reals)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _all(code: Any, x: Any) -> Any:
    return x if x.type == _DOUBLES else repeated(code, x, WIDTH)


def _operation(fn: Any, emit: Any) -> None:
    """The right side may be one float64."""
    type_callable(fn)(lambda _: lambda a, b: _REALS if a == _REALS else None)
    for right in (_Reals, types.float64):
        lower_builtin(fn, _Reals, right)(
            lambda _, code, __, args: emit(code, args[0], _all(code, args[1]), flags=["contract"])
        )


_operation(operator.add, ir.IRBuilder.fadd)
_operation(operator.sub, ir.IRBuilder.fsub)
_operation(operator.mul, ir.IRBuilder.fmul)
_operation(operator.truediv, ir.IRBuilder.fdiv)


def _cells(context: Any, code: Any, kind: Any, array: Any, at: Any) -> Any:
    first = code.gep(context.make_array(kind)(context, code, array).data, [at])
    return code.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), WIDTH).as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def zeros(_: Any) -> Any:
    return _REALS(), lambda *_: _DOUBLES(None)


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, at: Any) -> Any:
    """32 neighbours of an array of bytes or floats, which must have them."""

    def emit(context: Any, code: Any, _: Any, args: Any) -> Any:
        found = code.load(_cells(context, code, array, *args), align=1)
        if array.dtype == types.uint8:
            return code.uitofp(found, _DOUBLES)
        return found if array.dtype == types.float64 else code.fpext(found, _DOUBLES)

    return _REALS(array, types.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def save(_: Any, array: Any, at: Any, values: Any) -> Any:
    """Write all lanes to an array of floats, which must have room for them."""

    def emit(context: Any, code: Any, _: Any, args: Any) -> None:
        narrow = ir.VectorType(ir.FloatType(), WIDTH)
        found = args[2] if array.dtype == types.float64 else code.fptrunc(args[2], narrow)
        code.store(found, _cells(context, code, array, *args[:2]), align=1)

    return types.void(array, types.intp, values), emit
