"""The native handler that XLA calls, and that calls `bs_log_density_gradient`.

It reads the structures of XLA's `c_api.h` as arrays of 64-bit words.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, cfunc, njit, types
from numba.extending import intrinsic

# Word offsets: in a call frame, in an extension, and in a buffer.
_EXTENSION, _ARGUMENTS, _RESULTS = 1, 9, 14
_KIND, _METADATA = 1, 3
_DTYPE, _DATA, _RANK, _DIMS = 2, 3, 4, 5
_IS_METADATA, _FLOAT64 = 1, 12
_intrinsic: Any = intrinsic  # callers leave out the first argument


@_intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@_intrinsic
def _gradient(
    context: Any, function: Any, model: Any, x: Any, value: Any, out: Any
) -> Any:
    """Call with propto and jacobian true, and with no request for an error message."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, flag = ir.IntType(64), ir.IntType(32)
        kind = ir.FunctionType(flag, [word, flag, flag, word, word, word, word])
        function, model, *arrays = arguments
        called = builder.inttoptr(function, kind.as_pointer())
        return builder.call(called, [model, flag(1), flag(1), *arrays, word(0)])

    return types.int32(*[types.int64] * 5), generate


@njit(inline="always")
def _word(address: int, index: int) -> int:
    return carray(_pointer(address), index + 1, np.int64)[index]


def build(major: int, minor: int) -> Any:
    """`major` and `minor` are the version of the interface that JAX was built with."""

    @cfunc(types.int64(types.int64))
    def handler(frame: int) -> int:
        extension = _word(frame, _EXTENSION)
        if extension != 0 and _word(extension, _KIND) & 0xFFFFFFFF == _IS_METADATA:
            metadata = carray(_pointer(_word(extension, _METADATA)), 9, np.int32)
            metadata[6], metadata[7], metadata[8] = major, minor, 0
            return 0
        arguments, results = _word(frame, _ARGUMENTS), _word(frame, _RESULTS)
        position = _word(arguments, 0)
        handle = _word(_word(_word(arguments, 1), _DATA), 0)
        x = _word(position, _DATA)
        values, gradients = (
            _word(_word(results, 0), _DATA),
            _word(_word(results, 1), _DATA),
        )
        rank, dims, count = _word(position, _RANK), _word(position, _DIMS), 1
        size = _word(dims, rank - 1)
        for axis in range(rank - 1):
            count *= _word(dims, axis)
        is_wide = _word(position, _DTYPE) & 0xFFFFFFFF == _FLOAT64
        # Stan computes in float64, whatever the precision of JAX.
        scratch = np.empty(2 * size + 1, np.float64)
        at = np.int64(scratch.ctypes.data)
        for row in range(count):
            first = row * size
            for i in range(size):
                if is_wide:
                    scratch[i] = carray(_pointer(x), count * size, np.float64)[
                        first + i
                    ]
                else:
                    scratch[i] = carray(_pointer(x), count * size, np.float32)[
                        first + i
                    ]
            function, model = _word(handle, 0), _word(handle, 1)
            if model == 0 or _gradient(
                function, model, at, at + 16 * size, at + 8 * size
            ):
                for i in range(size):
                    scratch[size + i] = 0
                scratch[2 * size] = np.nan if model == 0 else -np.inf
            for i in range(size + 1):
                out, index = (gradients, first + i) if i < size else (values, row)
                if is_wide:
                    carray(_pointer(out), index + 1, np.float64)[index] = scratch[
                        size + i
                    ]
                else:
                    carray(_pointer(out), index + 1, np.float32)[index] = scratch[
                        size + i
                    ]
        return 0

    return handler
