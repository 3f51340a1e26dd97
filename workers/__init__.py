"""One reactor: its plant, the measure-decide-actuate loop, and the Ray actor around them."""

from workers.own_simulator import Simulator
from workers.real.plant import RealPlant

__all__ = ["RealPlant", "Simulator"]
