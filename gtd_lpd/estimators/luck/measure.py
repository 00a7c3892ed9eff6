"""From a run's episodes to the luck in each of its scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gtd_lpd._arrays import Array, Vector, flat
from gtd_lpd._notes import note
from gtd_lpd._progress import stage
from gtd_lpd._threads import in_threads, one_blas_thread
from gtd_lpd.data import Layout, Transitions
from gtd_lpd.data.chain import Chain
from gtd_lpd.estimators.luck.critics import Critic, FixedCritic, LearnedCritic
from gtd_lpd.estimators.luck.draws import Draws
from gtd_lpd.features.auto import must_learn
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.features.neighbours import Neighbours
from gtd_lpd.features.scaling import WIDE, scale_for
from gtd_lpd.inference.luck import FOLDS, Luck, alike, can_gain, centred_on_zero
from gtd_lpd.learning.crossfit import MEMBERS, CrossFit

# Critics learn from at most so many steps, and neighbours are among at most so many starts.
_STEPS, _STARTS = 100_000, 5000
_NEAREST = (3, 12)  # few neighbours follow a jump, and more of them average the noise out
_LONGEST_VIEW = 0.999  # a critic's discount at most, so that its values are finite
_COMPARED = (25_000, 16)  # the further resets, and their entries, that are set beside the run's


@dataclass(frozen=True, eq=False)
class Critics:
    """A critic for each fold, and if the policy draws its actions, the way to judge those."""

    members: tuple[Critic, ...] = ()
    draws: Draws | None = None

    @classmethod
    def of(cls, held: Transitions, encoder: Encoder, gamma: float, *, random: bool) -> Critics:
        """Fit them to a run's first episodes, in the fit's features unless those are learned."""
        data = held[:_STEPS]
        episode = np.cumsum(data.first) - 1
        if held.layout.size > WIDE or episode[-1] < FOLDS:  # images would take as long as the fit
            return cls()
        taught = [data[episode % MEMBERS != fold] for fold in range(MEMBERS)]
        lasting = _LONGEST_VIEW if data.terminated.any() else 1 - 1 / np.bincount(episode).max()
        coder = scale_for(data.action_layout).fit(flat(data.actions)) if random else None
        learned = must_learn(encoder.inner)

        def learn(own: Transitions) -> Critic:
            codes = coder and coder.transform(flat(own.actions))
            if learned:
                return LearnedCritic.of(Chain.of(own), min(gamma, lasting), codes)
            return FixedCritic.of(Chain.of(own), min(gamma, lasting), codes, encoder)

        with stage("measuring luck"):
            # The user's own features may not be safe in threads.
            members = tuple(in_threads(learn, taught) if learned else map(learn, taught))
        return cls(members, Draws.of(members, taught, coder, gamma) if random else None)


@dataclass(frozen=True, eq=False)
class Starts:
    """Predicts each score from a start state, by the nearest starts of other folds and by V."""

    scales: CrossFit[Any]
    starts: Array
    outcomes: Vector
    folds: Array
    critics: tuple[Critic, ...] = ()

    @classmethod
    def of(cls, starts: Array, layout: Layout, outcomes: Vector, folds: Array) -> Starts:
        known, folds = flat(starts[:_STARTS]), folds[:_STARTS]
        # Even a scale must not have seen the start that it judges, or its categories would differ.
        scales = CrossFit.learn(
            lambda keep, _: scale_for(layout).fit(known[keep]), folds % MEMBERS, MEMBERS
        )
        return cls(scales, known, outcomes[:_STARTS], folds)

    @one_blas_thread()
    def predict(self, starts: Array, folds: Array) -> Vector:
        """Return (n, scores, predictors), each row from what was learned without its fold."""
        return CrossFit(tuple(range(FOLDS))).held_out(partial(self._without, starts), folds)

    def _without(self, starts: Array, fold: int, rows: Array) -> Vector:
        (distinct, index), others = _distinct(starts[rows]), self.folds != fold
        scale = self.scales.members[fold % MEMBERS]
        search = Neighbours(scale.transform(self.starts[others]))
        distances, nearest = search.nearest(scale.transform(flat(distinct)), _NEAREST[-1])
        weights = 1 / (distances + 1e-9)[..., None]
        means = np.cumsum(weights * self.outcomes[others][nearest], axis=1) / np.cumsum(weights, 1)
        found = means[:, np.array(_NEAREST) - 1]
        if self.critics:
            values = self.critics[fold % MEMBERS].values(distinct)
            found = np.hstack([found, values[..., None].repeat(found.shape[2], axis=2)])
        return found.transpose(0, 2, 1)[index]


@dataclass(frozen=True, eq=False)
class Measured:
    """The luck in each score of a run. That of the starts is known only `with_resets`."""

    luck: dict[str, Luck]
    outcomes: dict[str, Vector]
    own_starts: Array
    starts: Starts | None

    @classmethod
    def of(
        cls, outcomes: dict[str, Vector], numbers: Array, starts: Array, layout: Layout
    ) -> Measured:
        """Begin with the neighbours. The episodes have these `numbers` among the run's own."""
        outcomes = {name: each for name, each in outcomes.items() if can_gain(each)}
        none, folds = np.zeros((len(numbers), 0)), numbers % FOLDS
        found = cls({name: Luck(folds, none, none) for name in outcomes}, outcomes, starts, None)
        if not outcomes or (starts == starts[0]).all():
            return found
        return found._with(Starts.of(starts, layout, np.column_stack([*outcomes.values()]), folds))

    def needs_critics(self, n_steps: int) -> bool:
        """Whether better predictions from the start would gain much, before resets set a limit."""
        own = (luck.is_sharp(self.outcomes[name], n_steps) for name, luck in self.luck.items())
        return self.starts is not None and not all(own)

    def with_critics(self, critics: Critics, draws: Vector) -> Measured:
        """Add their values to the predictions, and the luck of each episode's draws."""
        if draws.shape[1] and not centred_on_zero(draws):
            note(
                "The policy gave other actions when it was asked again, so the luck of its draws "
                "was not taken out. It may have memory.",
                None,
            )
            draws = draws[:, :0]
        found = replace(self, luck={n: replace(each, draws=draws) for n, each in self.luck.items()})
        if self.starts is None or not critics.members:
            return found
        return found._with(replace(self.starts, critics=critics.members))

    def resets_wanted(self, n_steps: int) -> tuple[int, float]:
        """Return the most further resets that any score would gain by, and the greatest gain."""
        wishes = [luck.resets_wanted(self.outcomes[n], n_steps) for n, luck in self.luck.items()]
        counts, gains = zip(*wishes, (0, 1.0), strict=True)
        return max(counts), max(gains)

    def with_resets(self, further: Array) -> Measured:
        """Learn the predictions' true mean from further starts, if those are like the run's own."""
        if self.starts is None or len(further) < len(self.own_starts):
            return self
        predicted = self.starts.predict(further, np.arange(len(further)) % FOLDS)
        luck = {
            n: replace(each, resets=predicted[:, i])
            for i, (n, each) in enumerate(self.luck.items())
        }
        if _are_alike(self.own_starts, further) and centred_on_zero(
            np.hstack([each.of_starts for each in luck.values()]), len(further)
        ):
            return replace(self, luck=luck)
        note(
            "Further resets of the env gave start states that are unlike the run's own, so the "
            "luck of the starts was not taken out. A reset may depend on what came before it.",
            None,
        )
        return self

    def _with(self, starts: Starts) -> Measured:
        predicted = starts.predict(self.own_starts, next(iter(self.luck.values())).folds)
        luck = {
            n: replace(each, starts=predicted[:, i])
            for i, (n, each) in enumerate(self.luck.items())
        }
        return replace(self, luck=luck, starts=starts)


def _are_alike(own: Array, further: Array) -> bool:
    """An env that changes with each reset shows most clearly between the first and the last."""
    rows, entries = _COMPARED
    own, further = (flat(each[:: len(each) // rows + 1]).astype(float) for each in (own, further))
    varied = np.argsort(-np.concatenate([own, further[: len(own)]]).std(axis=0))[:entries]
    own, further, half = own[:, varied], further[:, varied], len(further) // 2
    return alike((own, further), (further[:half], further[half:]))


def _distinct(starts: Array) -> tuple[Array, Any]:
    """Return the starts that differ, if they are from a table, and each one's place among those."""
    if starts.dtype.kind == "f":
        return starts, slice(None)
    distinct, index = np.unique(starts, axis=0, return_inverse=True)
    return distinct, index.ravel()
