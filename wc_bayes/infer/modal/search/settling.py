"""What is estimated anew once a pilot's parts, rows or scale have changed."""

from dataclasses import replace

from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.infer.modal.search.swings import with_sizes
from wc_bayes.infer.modal.search.timetable import by_hour


def with_noise(pilot: Pilot) -> Pilot:
    """With the noise's profile, its timetable and any swings all fitted to these residuals."""
    return with_sizes(pilot, replace(pilot.form, noise=by_hour(pilot, pilot.profiled())))
