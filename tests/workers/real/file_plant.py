"""A user's own plant: a pump that is a file, on a basin whose level stays put."""

from pathlib import Path

from workers import RealPlant


class FilePlant(RealPlant):
    def read_states(self):
        return {"level": 2.0}

    def read_inputs(self):
        file = Path(self.options["file"])
        return {"pump": float(file.read_text().split()[-1]) if file.exists() else 0.0}

    def write(self, inputs):
        with Path(self.options["file"]).open("a") as file:
            print(inputs["pump"], file=file)
