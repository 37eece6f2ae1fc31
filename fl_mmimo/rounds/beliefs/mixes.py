"""Beliefs about the activations and parameter updates that come with each client's FLOPs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_mmimo.cell.work_mix import WorkMix, estimated_mix
from fl_mmimo.physics.problem import Floats
from fl_mmimo.rounds.beliefs.evidence import Evidence, filled, first_known
from fl_mmimo.rounds.messages import Source


@dataclass(frozen=True, eq=False)
class Mixes:
    """Each client's activations and parameter updates per FLOP.

    They come from its reply, or else from its last one, the others' mean or an estimate.
    """

    evidence: Evidence
    flops: Floats  # of each client's turn
    flops_per_sample: Floats
    parameters: Floats

    def mix(self, least: bool = False) -> WorkMix:
        """Each client's mix. With `least`, one that has never replied may have only FLOPs."""
        seen, estimate = self.evidence, estimated_mix(self.flops_per_sample, self.parameters)
        known = WorkMix(seen.known.activations_per_flop, seen.known.updates_per_flop)
        if not seen.training:
            known = known._replace(parameter_updates=seen.all(0))
        parts = []
        for name, earlier, estimated in zip(WorkMix._fields, known, estimate, strict=True):
            fresh = {
                client: count / self.flops[seen.places[client]]
                for client, reply in seen.replies.items()
                if (count := getattr(reply, name)) is not None
            }
            own = seen.updated(np.asarray(earlier), fresh)
            part = first_known(filled(own, np.nan), np.asarray(estimated))
            parts.append(np.where(np.isnan(seen.known.upload_share), 0, part) if least else part)
        return WorkMix(*parts)

    def source(self, client: int) -> Source:
        """How a client's activations and parameter updates are known."""
        seen = self.evidence
        if reply := seen.replies.get(client):
            updates_known = reply.parameter_updates is not None or not seen.training
            if reply.activations is not None and updates_known:
                return reply.counts_source
        return self._others_source

    @cached_property
    def _others_source(self) -> Source:
        seen, replies = self.evidence, self.evidence.replies.values()
        activations = any(each.activations is not None for each in replies)
        updates = any(each.parameter_updates is not None for each in replies) or not seen.training
        activations |= not np.isnan(seen.known.activations_per_flop).all()
        updates |= not np.isnan(seen.known.updates_per_flop).all()
        return Source.GUESS if activations and updates else Source.ESTIMATED
