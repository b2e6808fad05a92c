"""From a CSV file to a controller with no offset, for a heater of which no equation is known."""

import numpy as np
import pandas as pd

import cem_torch as cem

GOAL, NOISE = 55.0, 0.1  # degrees C


class Heater:
    """Stands for the real one. Power from 0 to 1 warms a plate, and that warms the water."""

    def __init__(self, seed):
        self.rng, self.plate, self.water, self.room = np.random.default_rng(seed), 40.0, 40.0, 20.0

    def read(self):
        return self.rng.normal(self.water, NOISE)

    def apply(self, power):
        self.water += 0.15 * (self.plate - self.water) + 0.03 * (self.room - self.water)
        self.plate += 4 * power + 0.25 * (self.water - self.plate)


def record(heater, path):
    """Hold random powers for a while each. A row has a reading, and the power that followed it."""
    rows = []
    for power in heater.rng.random(50).repeat(10):
        rows.append({"power": power, "temperature": heater.read()})
        heater.apply(power)
    pd.DataFrame(rows).to_csv(path, index=False)


def solve(seed=0):
    """The model, the log, and the temperatures under control, in a room that has grown cold."""
    record(heater := Heater(seed), "heater.csv")
    log = pd.read_csv("heater.csv")
    model = cem.learning.identify(log["power"], log["temperature"], seed=seed)

    def cost(state, action, previous_action):
        return (model.measure(state) - GOAL) ** 2 + 10 * (action - previous_action) ** 2

    observer = model.observer(log["power"], log["temperature"])
    planner = cem.Planner(observer.dynamics, cost, (0, 1), refine=1, compile=True, seed=seed)
    heater.room, power, temperatures = 10.0, log["power"].to_numpy()[-1:], []
    for _ in range(200):
        power = planner(observer([heater.read()], power))
        heater.apply(power[0])
        temperatures.append(heater.water)
    return model, log, np.array(temperatures)


def main():
    model, log, temperatures = solve()
    print(model.report)
    print(f"under control, the water settles at {temperatures[-50:].mean():.2f}, for {GOAL}")
    cem.plot.free_run(model, log["power"], log["temperature"]).savefig("log_to_controller.png")


if __name__ == "__main__":
    main()
