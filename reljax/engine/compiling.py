"""`jax.jit` with the CPU compiler's options set for the job. Neither kind can be called inside another `jit`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from reljax.engine import devices

Option = tuple[str, Any]

# Our threads already fill the cores, and XLA's own splitting of each small loop only gets in their way.
_UNSPLIT = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
_WIDE = (("xla_cpu_prefer_vector_width", 512),)  # XLA stops at 256 bits, even where the processor has more
# The older emitters, where XLA has them, take half the time.
_QUICK = (("xla_cpu_use_fusion_emitters", False),)


def compile_for_threads(function: Callable[..., Any], *static: int) -> Any:
    """For a kernel on many samples, which one thread a core will call."""
    return _jit(function, static, (_UNSPLIT + _WIDE * _has_avx512()) * devices.on_cpu())


def compile_quickly(function: Callable[..., Any], *static: int) -> Any:
    """For a long program on small arrays."""
    return _jit(function, static, _QUICK * devices.on_cpu())


@functools.cache
def _has_avx512() -> bool:
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    names = [*extensions.get("baseline", ()), *extensions.get("found", ())]
    return any(name.startswith(("AVX512", "X86_V4")) for name in names)


@functools.cache
def _jit(function: Callable[..., Any], static: tuple[int, ...], options: tuple[Option, ...]) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=dict(filter(_is_known, options)) or None)


@functools.cache
def _is_known(option: Option) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
