"""Equipment that is a few lines of Python."""

import time

from workers import RealPlant


class Pump(RealPlant):
    """Shows a write after `lag` further reads, and takes `delay` seconds over it."""

    def __init__(self, held=0.2, lag=0, delay=0.0, refusing=False):
        self.values, self.lag, self.delay, self.refusing, self.beats = [held], lag, delay, refusing, 0

    def read_states(self):
        return {"level": 2.0}

    def read_inputs(self):
        return {"pump": self.values.pop(0) if len(self.values) > 1 else self.values[0]}

    def write(self, inputs):
        if self.refusing:
            raise OSError("refused")
        time.sleep(self.delay)
        self.values = [self.values[-1]] * self.lag + [inputs["pump"]]

    def beat(self, count):
        self.beats += 1


class Gateway(Pump):
    """Passes each write on after `transit` seconds. `then` gives what it holds, from what arrived and how long ago."""

    def __init__(self, transit=0.0, then=lambda value, age: value, error=None):
        super().__init__()
        self.transit, self.then, self.error, self.arrivals = transit, then, error, []

    def read_inputs(self):
        arrived = [(value, age) for value, moment in self.arrivals if (age := time.monotonic() - moment) >= 0]
        return {"pump": self.then(*arrived[-1]) if arrived else 0.2}

    def write(self, inputs):
        self.arrivals.append((inputs["pump"], time.monotonic() + self.transit))
        if self.error:
            raise self.error
