"""What a loss costs over a plan's life."""

from __future__ import annotations

import math
from typing import NamedTuple

from gridlane._base.arguments import positive
from gridlane._base.errors import InputError

_HOURS_PER_YEAR = 8760


class Prices(NamedTuple):
    discount_rate: float
    years: float
    energy_price_per_mwh: float
    loss_factor: float

    @classmethod
    def checked(cls, discount_rate: float, years: float, price: float, loss_factor: float) -> Prices:
        prices = cls(
            positive("discount_rate", discount_rate, or_zero=True),
            positive("years", years, or_zero=True),
            positive("energy_price_per_mwh", price, or_zero=True),
            positive("loss_factor", loss_factor, or_zero=True),
        )
        if prices.discount_rate >= 1:
            raise InputError(f"discount_rate must be below 1 (7 % is 0.07), not {discount_rate!r}")
        if prices.loss_factor > 1:
            raise InputError(f"loss_factor must be at most 1 (30 % is 0.3), not {loss_factor!r}")
        return prices

    @property
    def per_mw_of_peak_loss(self) -> float:
        """A year's lost energy, paid at the end of each of n years, is worth (1 - (1 + r)^-n) / r of it."""
        rate = self.discount_rate
        annuity = -math.expm1(-self.years * math.log1p(rate)) / rate if rate else self.years
        return annuity * _HOURS_PER_YEAR * self.loss_factor * self.energy_price_per_mwh
