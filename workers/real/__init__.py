"""Real reactors: their settings, the drivers of their equipment, and the loop that follows the wall clock.

`paced` decides, writes what it is about to do to the `journal`, and acts through `plant_io`, which clamps each write
and reads it back. Below that is a driver, with the interface in `plant`. `drivers` says how to add one.
"""
