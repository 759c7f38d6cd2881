"""The native handler through which XLA calls a foreign gradient.

All that we assume about XLA's foreign function interface is in this file. The handler's
arguments are positions, and the address of a handle: the function, its context, and its
size. Positions may be longer than that size, and the rest of their gradient is zero. It
reads the structures of XLA's `c_api.h` as 64-bit words.
"""

import ctypes
import re
from functools import cache
from pathlib import Path
from typing import Any

import jax

TARGET = "blackjax_automala_bridgestan"
# XLA moves the fields of its structures only with a new major version, and refuses a
# handler whose minor version it no longer serves.
_MAJOR, _MINOR = 0, 1
# Word offsets: in a call frame, in an extension, and in a buffer.
_EXTENSION, _ARGUMENTS, _RESULTS = 1, 9, 14
_KIND, _METADATA = 1, 3
_DTYPE, _DATA, _RANK, _DIMS = 2, 3, 4, 5
_IS_METADATA, _FLOAT64 = 1, 12

# XLA's threads flush subnormal numbers to zero, which foreign code does not expect. For
# each processor: how to read and write its control register, and the bits that flush.
_X86 = """
declare void @llvm.x86.sse.stmxcsr(i8*)
declare void @llvm.x86.sse.ldmxcsr(i8*)
define private i64 @get.control() {
  %cell = alloca i32
  %bytes = bitcast i32* %cell to i8*
  call void @llvm.x86.sse.stmxcsr(i8* %bytes)
  %narrow = load i32, i32* %cell
  %control = zext i32 %narrow to i64
  ret i64 %control
}
define private void @set.control(i64 %control) {
  %cell = alloca i32
  %narrow = trunc i64 %control to i32
  store i32 %narrow, i32* %cell
  %bytes = bitcast i32* %cell to i8*
  call void @llvm.x86.sse.ldmxcsr(i8* %bytes)
  ret void
}
@flushing = private constant i64 32832
"""
_ARM = """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)
define private i64 @get.control() {
  %control = call i64 @llvm.aarch64.get.fpcr()
  ret i64 %control
}
define private void @set.control(i64 %control) {
  call void @llvm.aarch64.set.fpcr(i64 %control)
  ret void
}
@flushing = private constant i64 16777216
"""
_CONTROL = {"x86_64": _X86, "aarch64": _ARM, "arm64": _ARM}

_CODE = f"""
declare i64 @malloc(i64)
declare void @free(i64)

define private i64 @word(i64 %base, i64 %index) {{
  %words = inttoptr i64 %base to i64*
  %at = getelementptr i64, i64* %words, i64 %index
  %word = load i64, i64* %at
  ret i64 %word
}}

; Copy `count` numbers between float64 and float32, and write zeros up to `length`.
define private void @copy(i64 %from, i1 %from64, i64 %to, i1 %to64, i64 %count, i64 %length) {{
start:
  %from.wide = inttoptr i64 %from to double*
  %from.narrow = inttoptr i64 %from to float*
  %to.wide = inttoptr i64 %to to double*
  %to.narrow = inttoptr i64 %to to float*
  br label %next
next:
  %i = phi i64 [0, %start], [%j, %write.wide], [%j, %write.narrow]
  %j = add i64 %i, 1
  %is_done = icmp eq i64 %i, %length
  br i1 %is_done, label %done, label %choose
choose:
  %is_inside = icmp slt i64 %i, %count
  br i1 %is_inside, label %read, label %write
read:
  br i1 %from64, label %read.wide, label %read.narrow
read.wide:
  %a = getelementptr double, double* %from.wide, i64 %i
  %wide = load double, double* %a
  br label %write
read.narrow:
  %b = getelementptr float, float* %from.narrow, i64 %i
  %narrow = load float, float* %b
  %widened = fpext float %narrow to double
  br label %write
write:
  %x = phi double [0.0, %choose], [%wide, %read.wide], [%widened, %read.narrow]
  br i1 %to64, label %write.wide, label %write.narrow
write.wide:
  %c = getelementptr double, double* %to.wide, i64 %i
  store double %x, double* %c
  br label %next
write.narrow:
  %d = getelementptr float, float* %to.narrow, i64 %i
  %rounded = fptrunc double %x to float
  store float %rounded, float* %d
  br label %next
done:
  ret void
}}

; The function computes in float64, with propto and jacobian true. A rejection gives minus
; infinity, and a model that is gone gives NaN.
define private void @evaluate(i64 %handle, i64 %x, i64 %value, i64 %gradient, i64 %length, i1 %is64) {{
start:
  %function = call i64 @word(i64 %handle, i64 0)
  %model = call i64 @word(i64 %handle, i64 1)
  %size = call i64 @word(i64 %handle, i64 2)
  %bytes = mul i64 %size, 8
  %twice = mul i64 %size, 16
  %room = add i64 %twice, 8
  %wide.x = call i64 @malloc(i64 %room)
  %wide.gradient = add i64 %wide.x, %bytes
  %wide.value = add i64 %wide.x, %twice
  %is_gone = icmp eq i64 %model, 0
  br i1 %is_gone, label %failed, label %call
call:
  call void @copy(i64 %x, i1 %is64, i64 %wide.x, i1 1, i64 %size, i64 %size)
  %callee = inttoptr i64 %function to i32 (i64, i32, i32, i64, i64, i64, i64)*
  %control = call i64 @get.control()
  %flushing = load i64, i64* @flushing
  %others = xor i64 %flushing, -1
  %gradual = and i64 %control, %others
  call void @set.control(i64 %gradual)
  %status = call i32 %callee(i64 %model, i32 1, i32 1, i64 %wide.x, i64 %wide.value, i64 %wide.gradient, i64 0)
  call void @set.control(i64 %control)
  %is_rejected = icmp ne i32 %status, 0
  br i1 %is_rejected, label %failed, label %report
failed:
  %none = select i1 %is_gone, double 0x7FF8000000000000, double 0xFFF0000000000000
  %at = inttoptr i64 %wide.value to double*
  store double %none, double* %at
  br label %report
report:
  %count = phi i64 [0, %failed], [%size, %call]
  call void @copy(i64 %wide.gradient, i1 1, i64 %gradient, i1 %is64, i64 %count, i64 %length)
  call void @copy(i64 %wide.value, i1 1, i64 %value, i1 %is64, i64 1, i64 1)
  call void @free(i64 %wide.x)
  ret void
}}

define i64 @handler(i64 %frame) {{
start:
  %extension = call i64 @word(i64 %frame, i64 {_EXTENSION})
  %is_plain = icmp eq i64 %extension, 0
  br i1 %is_plain, label %read, label %extended
extended:
  %kind = call i64 @word(i64 %extension, i64 {_KIND})
  %kind.low = trunc i64 %kind to i32
  %asks_version = icmp eq i32 %kind.low, {_IS_METADATA}
  br i1 %asks_version, label %describe, label %read
describe:
  %metadata = call i64 @word(i64 %extension, i64 {_METADATA})
  %fields = add i64 %metadata, 24
  %version = inttoptr i64 %fields to [3 x i32]*
  store [3 x i32] [i32 {_MAJOR}, i32 {_MINOR}, i32 0], [3 x i32]* %version
  ret i64 0
read:
  %arguments = call i64 @word(i64 %frame, i64 {_ARGUMENTS})
  %results = call i64 @word(i64 %frame, i64 {_RESULTS})
  %positions = call i64 @word(i64 %arguments, i64 0)
  %second = call i64 @word(i64 %arguments, i64 1)
  %address = call i64 @word(i64 %second, i64 {_DATA})
  %handle = call i64 @word(i64 %address, i64 0)
  %x = call i64 @word(i64 %positions, i64 {_DATA})
  %first.result = call i64 @word(i64 %results, i64 0)
  %values = call i64 @word(i64 %first.result, i64 {_DATA})
  %second.result = call i64 @word(i64 %results, i64 1)
  %gradients = call i64 @word(i64 %second.result, i64 {_DATA})
  %dtype = call i64 @word(i64 %positions, i64 {_DTYPE})
  %dtype.low = trunc i64 %dtype to i32
  %is64 = icmp eq i32 %dtype.low, {_FLOAT64}
  %width = select i1 %is64, i64 8, i64 4
  %rank = call i64 @word(i64 %positions, i64 {_RANK})
  %dims = call i64 @word(i64 %positions, i64 {_DIMS})
  %last = sub i64 %rank, 1
  %length = call i64 @word(i64 %dims, i64 %last)
  br label %count
count:
  %axis = phi i64 [0, %read], [%next.axis, %count]
  %rows = phi i64 [1, %read], [%more.rows, %count]
  %extent = call i64 @word(i64 %dims, i64 %axis)
  %more.rows = mul i64 %rows, %extent
  %next.axis = add i64 %axis, 1
  %is_counted = icmp eq i64 %axis, %last
  br i1 %is_counted, label %next, label %count
next:
  %row = phi i64 [0, %count], [%next.row, %one]
  %is_done = icmp eq i64 %row, %rows
  br i1 %is_done, label %done, label %one
one:
  %value.offset = mul i64 %row, %width
  %offset = mul i64 %value.offset, %length
  %own.x = add i64 %x, %offset
  %own.value = add i64 %values, %value.offset
  %own.gradient = add i64 %gradients, %offset
  call void @evaluate(i64 %handle, i64 %own.x, i64 %own.value, i64 %own.gradient, i64 %length, i1 %is64)
  %next.row = add i64 %row, 1
  br label %next
done:
  ret i64 0
}}
"""  # noqa: E501


# XLA holds the address of an engine's code for as long as the process lives.
_ENGINES: list[Any] = []


@cache
def register() -> str | None:
    """Give XLA the handler as `TARGET`, or else say why it cannot have it."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
        if not re.search(rf"#define XLA_FFI_API_MAJOR {_MAJOR}\b", header):
            return f"XLA's foreign function interface is no longer of version {_MAJOR}"
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(_build()))
        # Until the backend exists JAX defers the registration, and with it any refusal.
        jax.local_devices(backend="cpu")
        jax.ffi.register_ffi_target(TARGET, capsule, platform="cpu")
    except Exception as error:
        return str(error).partition("\n")[0]
    return None


def _build() -> int:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_default_triple()
    if (processor := target.triple.partition("-")[0]) not in _CONTROL:
        raise NotImplementedError(f"there is no handler for the processor {processor}")
    module = llvm.parse_assembly(_CONTROL[processor] + _CODE)
    machine = target.create_target_machine(opt=1, jit=True)
    _ENGINES.append(engine := llvm.create_mcjit_compiler(module, machine))
    engine.finalize_object()
    return engine.get_function_address("handler")
