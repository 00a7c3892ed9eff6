"""What a fit asks of an off-policy route."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Self

from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.features import NetworkFeatures
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.moments.design import Design


@dataclass(frozen=True, eq=False)
class Correction:
    """Turns any batch of a log into evidence about a policy. This one is for the logging policy.

    Attributes
    ----------
    needs_network
        Whether networks must learn the actions' effects, and be handed to `with_members`.
    """

    off_policy: ClassVar[bool] = False
    needs_network: ClassVar[bool] = False

    def action_terms(self, chain: Chain) -> ActionTerms | None:
        """Ask the target about a batch."""
        return None

    def prepared(self, chain: Chain) -> tuple[Self, ActionTerms | None]:
        """Learn what is needed from the first batch, and return its action terms too."""
        return self, self.action_terms(chain)

    def with_members(self, members: list[NetworkFeatures]) -> Self:
        """Take the networks that were trained for the fit, one without each fold."""
        return self

    def design(
        self, chain: Chain, encoder: Encoder, gamma: float, terms: ActionTerms | None = None
    ) -> Design:
        """Put a batch in feature space. `terms` saves asking the target again."""
        return Design.of(chain, encoder, gamma, terms or self.action_terms(chain))
