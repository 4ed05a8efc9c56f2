"""Small loops that the kernels share."""

import math

from rigwatch._compiled import Matrix, Vector, loop, summing_loop


@summing_loop
def dot(one: Vector, other: Vector) -> float:
    total = 0.0
    for at in range(len(one)):
        total += one[at] * other[at]
    return total


@summing_loop
def total_of(values: Vector) -> float:
    total = 0.0
    for at in range(len(values)):
        total += values[at]
    return total


@loop
def multiply(matrix: Matrix, vector: Vector, product: Vector) -> None:
    for at in range(len(matrix)):
        product[at] = dot(matrix[at], vector)


@loop
def copy(source: Vector, target: Vector) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@loop
def fill(target: Vector, value: float) -> None:
    for at in range(len(target)):
        target[at] = value


@loop
def is_whole(row: Vector) -> bool:
    """Whether no value is missing."""
    known = 0
    for at in range(len(row)):
        known += abs(row[at]) < math.inf
    return known == len(row)


@loop
def lower(one: float, other: float) -> float:
    """NaN if either is."""
    return one if one < other or math.isnan(one) else other


@loop
def higher(one: float, other: float) -> float:
    """NaN if either is."""
    return one if one > other or math.isnan(one) else other


@loop
def lower_known(one: float, other: float) -> float:
    return one if one < other or math.isnan(other) else other


@loop
def higher_known(one: float, other: float) -> float:
    return one if one > other or math.isnan(other) else other
