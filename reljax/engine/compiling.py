"""`jax.jit` with the CPU compiler's options set for the job. Neither kind can be called inside another `jit`."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from reljax.engine import devices


def compile_for_threads(function: Callable[..., Any], *static: int) -> Any:
    """Our threads already fill the cores, and XLA's own splitting of each small loop only gets in their way."""
    return _jit(
        function, static, devices.on_cpu() and ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
    )


def compile_quickly(function: Callable[..., Any], *static: int) -> Any:
    """For a long program on small arrays. XLA's older emitters, where it still has them, take half the time."""
    return _jit(function, static, devices.on_cpu() and ("xla_cpu_use_fusion_emitters", False))


@functools.cache
def _jit(function: Callable[..., Any], static: tuple[int, ...], option: Any) -> Any:
    options = dict([option]) if option and _is_known(option) else None
    return jax.jit(function, static_argnums=static, compiler_options=options)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
