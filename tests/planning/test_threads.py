"""A planner changes nothing that another thread can see."""

import functools
import threading

import pytest
import torch
from plants import START, planner
from torch import nn


class Model(nn.Module):
    """At each call, another thread looks at it and puts it in train mode."""

    def __init__(self):
        super().__init__()
        self.norm, self.lstm = nn.BatchNorm1d(2), nn.LSTM(2, 2)
        self.wrapped = functools.partial(lambda x, norm=None: self.norm(x))

    def forward(self, state, action):
        if LOOKS:
            (other := threading.Thread(target=LOOKS[0])).start()
            other.join()
        return self.norm(state) + self.wrapped(state) + self.lstm(state[None])[0][0] + action


LOOKS = []


@pytest.mark.filterwarnings("ignore:the native engine cannot watch")
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("starts_in_training", [False, True])
def test_the_user_and_the_planner_each_keep_their_own_mode(compile, starts_in_training):
    model, seen = Model().train(starts_in_training), []

    def look():
        model.train(True) if not seen else None
        flags = torch.backends.mkldnn.enabled, torch.backends.cuda.flash_sdp_enabled()
        seen.append((model.norm.training, torch.is_grad_enabled(), *flags))

    LOOKS[:] = [look]
    try:
        (made := planner(model, horizon=2, compile=compile))(START)
    finally:
        LOOKS.clear()
    assert made.engine == ("native" if compile else "eager")
    assert seen and all(map(all, seen))
    assert model.norm.num_batches_tracked == 0 and model.training
