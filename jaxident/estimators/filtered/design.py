"""A filter's settings, and the kernels that follow from them."""

from typing import NamedTuple

import numpy as np

from jaxident.estimators.filtered.windows import Bank
from jaxident.filters import Weight, paper_kernels, polynomial_kernels
from jaxident.filters.checks import check_long_enough
from jaxident.filters.kernels import sample_weight
from jaxident.numerics.checks import whole_number


class Design(NamedTuple):
    """`window` and `degree` are `None` while open. A `stride` of `None` gives disjoint windows."""

    order: int
    window: int | None
    degree: int | None
    stride: int | None = 1
    weight: Weight | None = None
    # The paper's filter, in place of one polynomial for all derivatives.
    paper: bool = False
    # 2 filters the even and the odd samples of each window apart.
    views: int = 1

    @property
    def is_open(self) -> bool:
        return self.window is None or self.degree is None

    @property
    def shortest(self) -> int:
        """The least window that could serve."""
        return self.views * ((self.degree or self.order) + 1)

    def check(self) -> None:
        if self.degree is not None:
            whole_number("degree", self.degree, self.order, ", the order of the equation")
        purpose = (
            f"derivatives of order {self.order}"
            if self.paper or self.degree is None
            else f"a polynomial of degree {self.degree}"
        )
        halves = " on each half of its samples" if self.views > 1 else ""
        check_long_enough(self.window or self.shortest, self.shortest, purpose + halves)

    def bank(self) -> Bank:
        order, window, degree, stride, weight, paper, views = self
        assert window is not None
        assert degree is not None
        self.check()
        if paper:
            return Bank.of(paper_kernels(window, order, weight)[None], stride or window)
        weights, kernels = sample_weight(weight, window), np.zeros((views, order + 1, window))
        for view in range(views):
            taps = np.arange(view, window, views)
            offset = ((window - 1) / 2 - taps.mean()) / views
            own = polynomial_kernels(
                len(taps), order, degree, lambda _, taps=taps: weights[taps], offset=offset
            )
            kernels[view, :, view::views] = own / views ** np.arange(order + 1)[:, None]
        return Bank.of(kernels, stride or window)
