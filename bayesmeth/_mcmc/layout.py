"""The unknowns of a design as the samplers hold them."""

from collections.abc import Mapping

import numpy as np

from bayesmeth._design.design import Design

BLOCKS = ("theta", "z_coefficients", "z_intercept", "z_process", "z_iid")


class Layout:
    """The fitted sites, and the nodes of the process that bear on them.

    A node is a distinct position of a chain. An rw1 or ou needs only those with a fitted site,
    since it can be filled in between them afterwards. An ar needs them all.

    A point of the samplers' space is the concatenation of `BLOCKS`.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.model = design, design.model
        fitted, process = design.fitted, design.model.process
        self.value, self.size, self.x = design.value[fitted], design.size[fitted], design.x[fitted]
        self.kind = process.kind if process else None
        self.order = process.state_size if process else 0
        self.free = tuple(each for each in self.model.hyperparameters() if each.fixed is None)
        self._fixed_theta = {
            each.name: float(each.internal(each.fixed))
            for each in self.model.hyperparameters()
            if each.fixed is not None
        }

        # Over all sites: each one's place among the distinct positions, and those that are nodes.
        is_new = np.r_[True, (np.diff(design.segment) != 0) | (np.diff(design.position) != 0)]
        self.place = np.cumsum(is_new) - 1
        self.place_chain, self.place_position = design.segment[is_new], design.position[is_new]
        self.is_node = np.full(is_new.sum(), self.kind == "ar")
        self.is_node[self.place[fitted]] = process is not None

        chain, position = self.place_chain[self.is_node], self.place_position[self.is_node]
        self.n_nodes = len(chain)
        self.node = (np.cumsum(self.is_node) - 1)[self.place[fitted]]
        self.history = np.minimum(np.arange(len(chain)) - np.searchsorted(chain, chain), self.order)
        self.gap = np.where(self.history > 0, np.diff(position, prepend=0), 1.0)

        n_iid = len(self.value) if self.model.iid else 0
        self.block_sizes = (len(self.free), self.x.shape[1], 1, self.n_nodes, n_iid)
        self.dimension = sum(self.block_sizes)
        self._ends = np.cumsum(self.block_sizes).tolist()

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        """The blocks of a point, or of points on the last axis."""
        return [point[..., a:b] for a, b in zip([0, *self._ends[:-1]], self._ends, strict=True)]

    def by_name(self, theta: np.ndarray) -> Mapping[str, np.ndarray | float]:
        """Every hyperparameter on its internal scale, given the free ones on the last axis."""
        return self._fixed_theta | {each.name: theta[..., i] for i, each in enumerate(self.free)}
