"""Every kind of slow detector goes on after a restart, and not only normal-behaviour."""

import numpy as np
import pytest

from rigwatch.alarms.alarm_list import AlarmList, AlarmListState
from rigwatch.backtest.inputs import input_columns
from rigwatch.backtest.replay import replay
from rigwatch.journal._health_book import HealthBook
from rigwatch.pipeline.settings import Model
from rigwatch.pipeline.stream import Pipeline
from rigwatch.serve._carry_over import CarryOver
from rigwatch.serve._health_store import HealthStore
from tests.scada.site import DAY_ROWS, changed, turbines, windy
from tests.support.signals import replayed, trained


def started(bundle, book):
    store, pipeline = HealthStore(book, pytest.fail), Pipeline("farm", [Model(bundle)])
    alarm_list = AlarmList("farm", AlarmListState(), lambda *_: None)
    return store, pipeline, CarryOver(pipeline, alarm_list, store)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("drift", {}),
        ("sea-state-gmm", {}),
        ("kurtosis", {"window_s": 200 * 600, "hop_s": 600}),
        ("lstm-ae", {"updates": 20}),
    ],
)
@pytest.mark.long
def test_a_fleet_scores_after_a_restart_as_it_would_have_without(kind, options, tmp_path):
    bundle = trained(kind, [turbines(30, 0, 2, upsets_per_day=0)], options=options)
    farm, cut = changed(windy(8, 3, 2), "T1/oil", 4, lambda values: values + 15), 6 * DAY_ROWS
    store, pipeline, carry_over = started(bundle, book := HealthBook(tmp_path))
    carry_over.add(pipeline.push(farm.times[:cut], input_columns(farm, pipeline.inputs)[:cut]))
    carry_over.keep()
    book.save(store.changes)

    going_on = replay(started(bundle, book)[1], farm.rows(slice(cut, None))).score
    assert np.isfinite(going_on).all()
    assert going_on == pytest.approx(replayed(farm, bundle).score[cut:], abs=0.01)
