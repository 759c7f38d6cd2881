"""The device on which JAX computes, and what sets an accelerator apart from a CPU."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax


def default_device() -> Any:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]
    )


def is_on_cpu() -> bool:
    return default_device().platform == "cpu"


def on_the_host() -> AbstractContextManager:
    """Make the CPU the default device, unless `JAX_PLATFORMS` has left it out."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return nullcontext()


def full_precision() -> AbstractContextManager:
    """A GPU's float32 products keep three digits by default, where probes need seven."""
    if is_on_cpu() or jax.config.jax_default_matmul_precision is not None:  # type: ignore[attr-defined]
        return nullcontext()
    return jax.default_matmul_precision("highest")


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


@contextmanager
def naming_lack_of_memory(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or not is_out_of_memory(error):
            raise
        raise MemoryError(
            f"The device has too little memory for {what}. Free it of other work, sum the "
            "likelihood in chunks under jax.checkpoint, or run with JAX_PLATFORMS=cpu."
        ) from error
