"""Runs the function block of deploy/plc, as blark parses it, with the standard's TOF."""

import operator
from pathlib import Path

from blark import transform as tree
from blark.parse import parse_source_code

SOURCE = Path(__file__).parents[2] / "deploy/plc/rigwatch_guard.st"
OPERATORS = {"AND": operator.and_, "OR": operator.or_, "+": operator.add}
OPERATORS |= {"=": operator.eq, "<>": operator.ne, "<": operator.lt}


def function_block():
    return parse_source_code(SOURCE.read_text()).transform().items[0]


class Plc:
    def __init__(self, block):
        self._body = block.body
        declared = (item for table in block.declarations for item in table.items)
        self._values = {str(v.name): 0 for item in declared for v in item.variables}
        self._was_in, self._fell_s = False, None

    def scan(self, now_s, permit, is_stopped, is_pressed):
        self._now_s = now_s
        self._values |= {"Permit": permit or 0, "Stopped": is_stopped, "StartButton": is_pressed}
        self._run(self._body)
        return bool(self._values["MayRun"])

    def _run(self, body):
        for statement in body.statements:
            match statement:
                case tree.AssignmentStatement(variables=[name]) if str(name) in self._values:
                    self._values[str(name)] = self._value(statement.expression)
                case tree.IfStatement(else_clause=None):
                    branches = (statement, *statement.else_ifs)
                    if taken := next((b for b in branches if self._value(b.if_expression)), None):
                        self._run(taken.statements)
                case tree.FunctionCallStatement():
                    given = {str(one.name): self._value(one.value) for one in statement.parameters}
                    self._values[f"{statement.name}.Q"] = self._off_delay(given["IN"], given["PT"])
                case _:
                    raise NotImplementedError(statement)

    def _off_delay(self, is_in, delay_s):
        if self._was_in and not is_in:
            self._fell_s = self._now_s
        self._was_in = is_in
        return is_in or (self._fell_s is not None and self._now_s - self._fell_s < delay_s)

    def _value(self, node):
        match node:
            case tree.ParenthesizedExpression():
                return self._value(node.expr)
            case tree.UnaryOperation(op="NOT"):
                return not self._value(node.expr)
            case tree.BinaryOperation():
                return OPERATORS[node.op](self._value(node.left), self._value(node.right))
            case tree.Integer():
                return int(node.value)
            case tree.Duration():
                return int(node.milliseconds) / 1000
        return self._values[str(node)]
