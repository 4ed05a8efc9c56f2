"""Runs an ONNX graph on the calling thread."""

import copy
import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigwatch.dsp.masks import has_nan
from rigwatch.errors import InputError
from rigwatch.samples import Floats

_DTYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(int64)": np.int64}
_ERRORS_ONLY = 3
_PRODUCT_FUSIONS = ["MatmulTransposeFusion", "MatMulScaleFusion"]  # in double precision
_MOST_BOUND_ROWS = 16
MEMBER_INPUT = "member"  # of a fleet's graph: which asset's branch to run


class ModelFault(Exception):
    """A model gave NaN for valid input. It must never pass for healthy, nor for "not scored"."""


class _Binding:
    """Buffers that stay attached to a session, which spares a small batch a third of its time."""

    def __init__(
        self, session: Any, inputs: Mapping[str, NDArray[Any]], outputs: Mapping[str, NDArray[Any]]
    ) -> None:
        """The arrays are those of an ordinary run, and give the shapes and types."""
        self._session, self._binding = session, session.io_binding()
        self._inputs = {name: array.copy() for name, array in inputs.items()}
        self._outputs = {name: array.copy() for name, array in outputs.items()}
        self._in_use = threading.Lock()
        for bind, buffers in (
            (self._binding.bind_input, self._inputs),
            (self._binding.bind_output, self._outputs),
        ):
            for name, buffer in buffers.items():
                bind(name, "cpu", 0, buffer.dtype.type, buffer.shape, buffer.ctypes.data)

    def run(self, inputs: Mapping[str, NDArray[Any]], wanted: Iterable[str]) -> dict[str, Floats]:
        with self._in_use:
            for name, given in inputs.items():
                self._inputs[name][...] = given
            self._session.run_with_iobinding(self._binding)
            return {name: self._outputs[name].astype(np.float64) for name in wanted}


class Graph:
    def __init__(self, onnx: bytes) -> None:
        import onnxruntime

        if os.environ.get("ORT_DISABLE_TELEMETRY") == "1":
            onnxruntime.disable_telemetry_events()
        from onnxruntime.capi.onnxruntime_pybind11_state import (
            NotImplemented as NotImplementedKernel,
        )

        options = onnxruntime.SessionOptions()
        # A pool of spinning threads would take the core that the stop needs.
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.log_severity_level = _ERRORS_ONLY
        try:
            load = partial(onnxruntime.InferenceSession, onnx, options, ["CPUExecutionProvider"])
            try:
                self._session = load()
            except NotImplementedKernel:  # older releases fuse products that they cannot then run
                self._session = load(disabled_optimizers=_PRODUCT_FUSIONS)
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise InputError(f"The model's graph does not load ({error}). Retrain it.") from None
        self._dtypes = {node.name: _DTYPES[node.type] for node in self._session.get_inputs()}
        self._zeros = {
            node.name: np.zeros([size if isinstance(size, int) else 1 for size in node.shape])
            for node in self._session.get_inputs()
        }
        self._outputs: list[str] = [node.name for node in self._session.get_outputs()]
        self._bindings: dict[tuple[object, ...], _Binding] = {}

    def __deepcopy__(self, _: object) -> "Graph":
        """A copy of a detector shares the session, which keeps nothing of a stream."""
        return self

    def branch(self, member: int) -> "Graph":
        """The graph of one asset, within that of a fleet."""
        branch = copy.copy(self)
        branch._zeros = {**self._zeros, MEMBER_INPUT: np.array([member])}
        branch._bindings = {}
        return branch

    def run(self, **inputs: NDArray[Any]) -> dict[str, Floats]:
        """Return the outputs by name. Inputs must be finite, and are cast as the graph needs.

        One that is left out is a row of zeros, so that a graph's parts can be run apart.
        """
        return self.run_for(self._outputs, inputs)

    def run_for(
        self, wanted: Sequence[str], inputs: Mapping[str, NDArray[Any]]
    ) -> dict[str, Floats]:
        """The same, for some of the outputs."""
        layout = tuple([(name, given.shape) for name, given in inputs.items()])
        binding = self._bindings.get(layout)
        results = binding.run(inputs, wanted) if binding else self._run_unbound(inputs, layout)
        for name in wanted:
            if has_nan(results[name]):
                raise ModelFault(f"the model's output '{name}' is NaN")
        return results

    def _run_unbound(
        self, inputs: Mapping[str, NDArray[Any]], layout: tuple[object, ...]
    ) -> dict[str, Floats]:
        feed = {
            name: np.ascontiguousarray(inputs.get(name, self._zeros[name]), dtype=dtype)
            for name, dtype in self._dtypes.items()
        }
        outputs = dict(zip(self._outputs, self._session.run(self._outputs, feed), strict=True))
        is_small = all(0 < len(given) <= _MOST_BOUND_ROWS for given in feed.values())
        if is_small and inputs.keys() <= feed.keys():
            self._bindings[layout] = _Binding(self._session, feed, outputs)
        return {name: np.asarray(output, dtype=np.float64) for name, output in outputs.items()}
