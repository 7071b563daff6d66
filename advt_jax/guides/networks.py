"""Small dense networks. Features lie along the last axis."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Network(NamedTuple):
    weights: tuple[Any, ...]
    biases: tuple[Any, ...]
    scale: Any  # Of the outputs, so that the weights needn't know the rewards' unit.

    @classmethod
    def fresh(cls, random: np.random.Generator, sizes: tuple[int, ...], scale: float = 1.0) -> "Network":
        """Its outputs are all 0."""
        weights = [random.normal(0, np.sqrt(2 / rows), (rows, columns)) for rows, columns in itertools.pairwise(sizes)]
        network = cls((*weights[:-1], 0 * weights[-1]), tuple(np.zeros(size) for size in sizes[1:]), scale)
        fresh: Network = jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), network)
        return fresh

    def hidden(self, inputs: Array) -> Array:
        """Returns the last hidden layer."""
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            inputs = inputs @ weight + bias
            inputs *= jnp.clip(inputs / 4 + 0.5, 0, 1)  # Nearly as smooth as SiLU, without its exponential.
        return inputs

    def read(self, hidden: Array) -> Array:
        return self.scale * (hidden @ self.weights[-1] + self.biases[-1])

    def __call__(self, inputs: Array) -> Array:
        return self.read(self.hidden(inputs))

    def containing(self, smaller: "Network") -> "Network":
        """Returns this fresh network with `smaller` in its first units, so that it gives that one's outputs.

        `smaller` reads the first inputs. The other units keep their random weights, and don't yet reach the outputs.
        """
        weights, biases = [np.array(each) for each in self.weights], [np.array(each) for each in self.biases]
        for layer, (weight, bias) in enumerate(zip(smaller.weights, smaller.biases, strict=True)):
            rows, columns = weight.shape
            weights[layer][:, :columns] = 0
            weights[layer][:rows, :columns], biases[layer][:columns] = weight, bias
        return Network(tuple(weights), tuple(biases), smaller.scale)

    def rescaled(self, scale: Array) -> "Network":
        """Returns the same function under another scale."""
        weights, biases = ((*part[:-1], part[-1] * (self.scale / scale)) for part in (self.weights, self.biases))
        return Network(weights, biases, scale)
