"""However a model is changed, the next call of a native planner gives the eager one's costs."""

import dataclasses
import enum
import functools
import gc
import operator
import os
import sys
import types
import warnings
import weakref
from collections import OrderedDict

import numpy as np
import pytest
import torch
from plants import START, planner, slide
from torch import nn

WAYS = {}


def way(function):
    """It returns a weight of the cost, as a function, and what changes that from 1 to 3."""
    WAYS[function.__name__] = function
    return function


class Holder:
    def __init__(self):
        self.value = 1.0


def setting(owner, name="value", value=3.0):
    return lambda: setattr(owner, name, value)


@way
def tensor_that_is_also_in_a_tuple():
    pair = torch.tensor(1.0), torch.tensor(3.0)
    task = types.SimpleNamespace(goal=pair[0])
    return lambda: task.goal * pair[0], setting(task, "goal", pair[1])


@way
def keywords_from_vars():
    h = Holder()
    return lambda h=h: max(vars(h).values()), setting(h)


@way
def getattr_by_a_name_that_is_computed():
    h, parts = Holder(), ("val", "ue")
    return lambda: getattr(h, "".join(parts)), setting(h)


@way
def attrgetter():
    return functools.partial(operator.attrgetter("value"), h := Holder()), setting(h)


@way
def objects_in_a_set_and_as_keys():
    group = {frozenset([h := Holder()]): None}
    return lambda: sum(x.value for key in group for x in key), setting(h)


@way
def import_inside_the_function():
    sys.modules["robot_settings"] = module = types.ModuleType("robot_settings")
    module.value = 1.0

    def weight():
        from robot_settings import value

        return value

    return weight, setting(module)


@way
def code_replaced_as_autoreload_does():
    return (f := lambda: 1.0), setting(f, "__code__", (lambda: 3.0).__code__)


@way
def defaults():
    return (f := lambda value=1.0: value), setting(f, "__defaults__", (3.0,))


@way
def class_replaced():
    one, other = (type("Kind", (), {"get": lambda self, x=x: x}) for x in (1.0, 3.0))
    h = one()
    return lambda h=h: h.get(), setting(h, "__class__", other)


@way
def method_shadowed_on_the_instance():
    h = type("Kind", (), {"get": lambda self: 1.0})()
    return lambda: h.get(), setting(h, "get", lambda: 3.0)


@way
def order_of_a_dict():
    table = OrderedDict(a=1.0, b=3.0)
    return lambda: next(iter(table.values())), lambda: table.move_to_end("a")


@way
def dataclass_as_a_dict():
    h = dataclasses.make_dataclass("Kind", ["value"])(1.0)
    return lambda: dataclasses.astuple(h)[0], setting(h)


@way
def member_of_an_enum():
    kind, h = enum.Enum("Kind", {"LOW": 1.0, "HIGH": 3.0}), Holder()
    h.mode = kind.LOW
    return lambda: h.mode.value, setting(h, "mode", kind.HIGH)


@way
def cache_that_is_cleared():
    h = Holder()
    cached = functools.cache(lambda: h.value)
    return cached, lambda: (setting(h)(), cached.cache_clear())


@way
def bounded_cache_that_is_filled_again():
    h = Holder()
    cached = functools.lru_cache(2)(lambda: h.value)
    return cached, lambda: (setting(h)(), cached.cache_clear(), cached())


@way
def cached_result_that_is_changed():
    cached = functools.lru_cache(2)(Holder)
    return lambda: cached().value, setting(cached())


@way
def environment_variable():
    os.environ["WEIGHT_OF_THE_COST"] = "1"
    return lambda: float(os.getenv("WEIGHT_OF_THE_COST")), lambda: os.environ.update(
        WEIGHT_OF_THE_COST="3"
    )


@way
def array_of_objects():
    array = np.array([h := Holder()])
    return lambda: array[0].value, setting(h)


@way
def evaluated_text():
    names = {"value": 1.0}
    return lambda: eval("value", names), lambda: names.update(value=3.0)


@way
def branch_on_a_large_tensor():
    grid = torch.zeros(20, 20)
    return lambda: 3.0 if grid.any() else 1.0, lambda: grid.fill_(1)


@way
def length_of_a_tensor():
    items = torch.zeros(1)
    return lambda: float(len(items)), lambda: items.resize_(3)


@way
def attribute_of_a_scripted_module():
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.value = 1.0

        def forward(self, x):
            return self.value * x

    module = torch.jit.script(Scaled())
    return lambda: module(torch.ones(1)), setting(module)


@way
def hook_that_is_added():
    layer = nn.Identity()
    return lambda: layer(torch.ones(1)), lambda: layer.register_forward_hook(lambda *x: 3 * x[2])


def weighted(weight, compile):
    return planner(cost=lambda s, a: weight() * s.square().sum(1), horizon=3, compile=compile)


def costs(made):
    made.reset(seed=0)
    return made.plan(START, samples=True).sampled_costs


@pytest.mark.parametrize("name", WAYS)
def test_the_first_call_after_a_change_gives_the_eager_answer(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        weight, change = WAYS[name]()
        native = weighted(weight, True)
        before = costs(native)
        change()
        after = costs(native)
    torch.testing.assert_close(after, costs(weighted(weight, False)), rtol=1e-3, atol=0)
    assert after.mean() > 2 * before.mean() and native.engine == "native"
    doubts = [str(x.message) for x in caught if "cannot watch" in str(x.message)]
    assert len(doubts) <= 1 and all(", at " in x for x in doubts)


def test_what_cannot_be_watched_is_named_with_its_line_and_tensors_may_still_be_replaced():
    (holder := Holder()).value = torch.tensor(1.0)
    source = weakref.ref(holder)
    made = weighted(lambda: source().value, True)
    line = sys._getframe().f_lineno - 1
    with pytest.warns(RuntimeWarning, match=f"watch source, at .*staleness.py:{line},") as caught:
        first = costs(made)
        for factor in range(2, 14):
            holder.value = torch.tensor(float(factor))
            torch.testing.assert_close(costs(made), factor * first, rtol=1e-3, atol=0)
    assert len(caught) == 1 and made.engine == "native"


def test_a_counter_beside_the_model_does_not_cost_it_the_native_engine():
    log = {"steps": 0, "weight": 1.0}
    made = weighted(lambda: log["weight"], True)
    with pytest.warns(RuntimeWarning, match="an item of log, which keeps changing") as caught:
        for log["steps"] in range(20):
            made(START)
    assert len(caught) == 1 and made.engine == "native"


@pytest.mark.filterwarnings("error")
def test_what_the_garbage_collector_runs_is_no_part_of_the_model():
    phases, thresholds = [], gc.get_threshold()
    gc.callbacks.append(lambda phase, _: phases.append(phase))
    gc.set_threshold(50, 10**6, 10**6)
    try:
        (made := planner(compile=True))(START)
    finally:
        gc.callbacks.pop()
        gc.set_threshold(*thresholds)
    assert phases and made.engine == "native"


@pytest.mark.filterwarnings("error")
def test_ordinary_models_are_proved_unchanged_without_being_run():
    @dataclasses.dataclass
    class Settings:
        mass: float = 2.0

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.settings, self.gains, self.calls = Settings(), np.ones(2, np.float32), 0
            self.net = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 2))

        @torch.no_grad()
        def forward(self, state, action):
            self.calls += 1
            push = self.net(state) * torch.as_tensor(self.gains) / np.sqrt(self.settings.mass)
            return slide(state, action) + push

    made = planner(model := Model(), compile=True)
    made(START)
    calls = model.calls
    for is_training in (False, True):
        model.train(is_training)
        made(START)
    assert model.calls == calls > 0 and made.engine == "native"
