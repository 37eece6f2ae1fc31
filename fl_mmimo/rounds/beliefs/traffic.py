"""Beliefs about the size of each client's model and messages, and the cycles that code them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_mmimo.compression.costs import DECODING, ENCODING
from fl_mmimo.physics.problem import Floats
from fl_mmimo.rounds.beliefs.evidence import Evidence, filled

REPORT_BITS = 1024.0  # an upload of metrics alone


@dataclass(frozen=True, eq=False)
class Traffic:
    """Each client's message sizes: those of its offer and its reply, or else like its last ones."""

    evidence: Evidence

    @property
    def coded(self) -> bool:
        """Whether the exchange is compressed. Only training is."""
        return self.evidence.now.rates is not None and self.evidence.training

    def parameters(self, least: bool) -> Floats:
        """The size of the model that each client trains."""
        seen, model, counts = self.evidence, self.evidence.now.model, {}
        for client, offer in seen.offers.items():
            counts[client] = offer.parameters
            # A client that is sent no model, as in the first round of boosting, builds one.
            if not offer.parameters and client in seen.replies:
                counts[client] = seen.replies[client].parameters
            if least and not offer.parameters_known:
                counts[client] = 0
        usual = 0 if least and not model.parameters_known else model.parameters
        return seen.updated(filled(seen.known.parameter_share, 1, least) * usual, counts)

    def bits(self, least: bool) -> tuple[Floats, Floats]:
        """The size of each client's download and of its upload."""
        seen, (down, up) = self.evidence, self._coded_shares
        expected = filled(seen.known.download_share, 1, least) * seen.now.model.bits * down
        downlink_bits = seen.updated(expected, {c: offer.bits for c, offer in seen.offers.items()})
        fresh = {client: reply.bits for client, reply in seen.replies.items()}
        if not seen.training:
            return downlink_bits, REPORT_BITS + seen.updated(seen.all(0), fresh)
        return downlink_bits, seen.updated(
            up * self._uncoded_up(downlink_bits / down, least), fresh
        )

    def coding_cycles(self, downlink_bits: Floats, uplink_bits: Floats) -> Floats:
        """What each client spends on decoding and encoding messages of these sizes."""
        if not self.coded:
            return self.evidence.all(0)
        decoded, encoded = self._coded_values
        cycles = DECODING.cycles(decoded, downlink_bits) * (decoded > 0)
        return cycles + ENCODING.cycles(encoded, uplink_bits) * (encoded > 0)

    @cached_property
    def _coded_shares(self) -> tuple[Floats | float, Floats | float]:
        """The coded size over the uncoded size, for each client's download and its upload."""
        seen, now = self.evidence, self.evidence.now
        if now.rates is None or not self.coded:
            return 1.0, 1.0
        down, up = (seen.all(now.model.shrinkage(rate)) for rate in now.rates)
        for order in map(now.order_of, now.orders):
            down[seen.places[order.client]] = now.model.shrinkage(order.downlink_bits_per_value)
            up[seen.places[order.client]] = now.model.shrinkage(order.uplink_bits_per_value)
        return down, up

    @cached_property
    def _coded_values(self) -> tuple[Floats, Floats]:
        """The values that each client decodes, and those that it encodes."""
        seen = self.evidence
        offered = {client: offer.coded_values for client, offer in seen.offers.items()}
        replied = {client: reply.coded_values for client, reply in seen.replies.items()}
        decoded = seen.updated(self.parameters(least=False), offered)
        return decoded, seen.updated(decoded, replied)

    def _uncoded_up(self, uncoded_down_bits: Floats, least: bool) -> Floats:
        known = self.evidence.known
        if np.isnan(known.upload_share).all():
            declared_bits = self.evidence.now.world.scenario.uplink_bits
            return self.evidence.all(declared_bits) if declared_bits else uncoded_down_bits
        # An upload may shrink with the download. It needn't grow with it, as trees' don't.
        in_step = filled(known.upload_share, np.nan, least) * uncoded_down_bits
        bits: Floats = np.fmin(in_step, filled(known.upload_bits, np.nan, least))
        return bits
