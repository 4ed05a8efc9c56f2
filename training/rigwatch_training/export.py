"""Writes ONNX graphs node by node, and checks each against the model it came from.

The graphs are a handful of nodes, and writing them directly keeps double precision where a small
residual is the difference of large signals.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike, NDArray
from onnx import compose, helper, numpy_helper

from rigwatch.detect.graph import MEMBER_INPUT, Graph
from rigwatch_training.job import SourceModel

if TYPE_CHECKING:
    import torch

_OPSET = 18
_IR_VERSION = 8  # the oldest that holds this opset, so that older runtimes load it
_TOLERANCE = 1e-4  # relative to the size of each output; single precision accounts for less


class ExportMismatch(Exception):
    """The exported graph does not compute what the trained model does."""


class GraphWriter:
    """Collects nodes. Methods return the name of the tensor that they add."""

    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix  # of its names, which a branch may not share with the graph
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._constant_names: dict[tuple[str, tuple[int, ...], bytes], str] = {}

    def input(self, name: str, shape: Sequence[int | str], dtype: DTypeLike = np.float64) -> str:
        self._inputs.append(helper.make_tensor_value_info(name, _tensor_type(dtype), shape))
        return name

    def output(
        self, name: str, tensor: str, shape: Sequence[int | str], dtype: DTypeLike = np.float64
    ) -> None:
        self._nodes.append(helper.make_node("Identity", [tensor], [name]))
        self._outputs.append(helper.make_tensor_value_info(name, _tensor_type(dtype), shape))

    def constant(self, value: ArrayLike, dtype: DTypeLike = np.float64) -> str:
        array = np.asarray(value, dtype=dtype)
        key = array.dtype.str, array.shape, array.tobytes()
        if key not in self._constant_names:
            name = self._constant_names[key] = f"{self._prefix}constant_{len(self._constants)}"
            self._constants.append(numpy_helper.from_array(array, name))
        return self._constant_names[key]

    def integers(self, *values: int) -> str:
        return self.constant(values, np.int64)

    def op(self, op_type: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._prefix}{op_type.lower()}_{len(self._nodes)}"
        self._nodes.append(helper.make_node(op_type, inputs, [name], **attributes))
        return name

    def cast(self, tensor: str, dtype: DTypeLike) -> str:
        return self.op("Cast", tensor, to=_tensor_type(dtype))

    def slice(self, tensor: str, axis: int, start: int, stop: int) -> str:
        return self.op(
            "Slice", tensor, self.integers(start), self.integers(stop), self.integers(axis)
        )

    def sum(self, tensor: str, axis: int, keep: bool = False) -> str:
        return self.op("ReduceSum", tensor, self.integers(axis), keepdims=int(keep))

    def parameter(self, tensor: "torch.Tensor") -> str:
        return self.constant(tensor.detach().numpy(), np.float32)

    def linear(self, tensor: str, layer: "torch.nn.Linear") -> str:
        product = self.op("MatMul", tensor, self.parameter(layer.weight.T))
        return self.op("Add", product, self.parameter(layer.bias))

    def lstm(self, tensor: str, module: "torch.nn.LSTM") -> str:
        """Map [steps, batch, features] to the top layer's [steps, batch, hidden]."""
        for layer in range(module.num_layers):
            weights, recurrent, *biases = (
                _in_onnx_gate_order(getattr(module, f"{name}_l{layer}").detach().numpy())
                for name in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
            )
            arrays = (weights[None], recurrent[None], np.concatenate(biases)[None])
            constants = [self.constant(array, np.float32) for array in arrays]
            states = self.op("LSTM", tensor, *constants, hidden_size=module.hidden_size)
            tensor = self.op("Squeeze", states, self.integers(1))
        return tensor

    def either(
        self, condition: str, then: Callable[[Self], str], otherwise: Callable[[Self], str]
    ) -> str:
        """Run one of two branches, each of which adds nodes and returns a float32 tensor."""
        branches = {}
        for key, write in (("then_branch", then), ("else_branch", otherwise)):
            inner = type(self)(f"{self._prefix}{key}_{len(self._nodes)}_")
            result = helper.make_tensor_value_info(write(inner), _tensor_type(np.float32), None)
            branches[key] = helper.make_graph(inner._nodes, key, [], [result], inner._constants)
        return self.op("If", condition, **branches)

    def finish(self) -> bytes:
        graph = helper.make_graph(
            self._nodes, "rigwatch", self._inputs, self._outputs, self._constants
        )
        return _serialised(graph)


def joined_graphs(members: Sequence[bytes]) -> bytes:
    """One graph that runs the member that its extra input picks. They share their inputs' names."""
    graphs = [
        compose.add_prefix_graph(
            onnx.load_from_string(member).graph, f"m{index}_", rename_inputs=False
        )
        for index, member in enumerate(members)
    ]

    def of_any_size(value: onnx.ValueInfoProto, name: str) -> onnx.ValueInfoProto:
        tensor = value.type.tensor_type
        return helper.make_tensor_value_info(name, tensor.elem_type, [None] * len(tensor.shape.dim))

    def among(first: int, stop: int, prefix: str) -> onnx.GraphProto:
        outputs = [of_any_size(v, prefix + v.name.removeprefix("m0_")) for v in graphs[0].output]
        if stop - first == 1:
            own = graphs[first]
            copies = [
                helper.make_node("Identity", [source.name], [output.name])
                for source, output in zip(own.output, outputs, strict=True)
            ]
            return helper.make_graph([*own.node, *copies], "member", [], outputs, own.initializer)
        middle = (first + stop) // 2
        limit = numpy_helper.from_array(np.array([middle]), f"{prefix}limit")
        nodes = [
            helper.make_node("Less", [MEMBER_INPUT, limit.name], [f"{prefix}is_below"]),
            helper.make_node(
                "If",
                [f"{prefix}is_below"],
                [output.name for output in outputs],
                then_branch=among(first, middle, f"{prefix}l_"),
                else_branch=among(middle, stop, f"{prefix}h_"),
            ),
        ]
        return helper.make_graph(nodes, "members", [], outputs, [limit])

    graph = among(0, len(graphs), "")
    graph.input.extend(of_any_size(value, value.name) for value in graphs[0].input)
    graph.input.append(helper.make_tensor_value_info(MEMBER_INPUT, _tensor_type(np.int64), [1]))
    return _serialised(graph)


def _serialised(graph: onnx.GraphProto) -> bytes:
    model = helper.make_model(
        graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION
    )
    onnx.checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())


def _tensor_type(dtype: DTypeLike) -> int:
    return int(helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))


def _in_onnx_gate_order(stacked: NDArray[Any]) -> NDArray[Any]:
    input_gate, forget_gate, cell, output_gate = np.split(stacked, 4)
    return np.concatenate([input_gate, output_gate, forget_gate, cell])


def check_export(graph: Graph, source: SourceModel) -> None:
    """Raise unless the graph and its source agree, at several batch sizes."""
    sizes = {name: np.abs(output).max() for name, output in source.run(**source.inputs).items()}
    for batch in (slice(0, 1), slice(1, 4), slice(None)):
        inputs = {name: array[batch] for name, array in source.inputs.items()}
        expected = source.run(**inputs)
        for name, actual in graph.run(**inputs).items():
            if actual.shape != expected[name].shape or not np.allclose(
                actual, expected[name], rtol=0, atol=_TOLERANCE * max(sizes[name], 1.0)
            ):
                raise ExportMismatch(f"the ONNX output '{name}' differs from the trained model's")
