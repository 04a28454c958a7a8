"""Other guesses for a transcribed problem, for when the user's own leads nowhere."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.transcription.standard_form import slices


def free_final_times(nlp: OcpNlp) -> Indices:
    """The variables that are the final times of phases."""
    found = [
        phase.constants[slices(phase.form.constants)[phase.form.tf.name()]][0]
        for phase in nlp.horizons
        if phase.form.tf.is_symbolic() and phase.form.tf.name() in slices(phase.form.constants)
    ]
    return np.array(found, dtype=np.intp)


def stretched_times(nlp: OcpNlp, x: Array, ratio: float) -> Array:
    """The free final times in `x`, each moved `ratio` times as far from the problem's start."""
    first = nlp.horizons[0]
    start_time = first.form.times(x[first.constants])[0]
    return start_time + ratio * (x[free_final_times(nlp)] - start_time)
