"""The `SteppedTags` methods of a test's block that keeps its tags in the dictionary `values`."""

from labtuner.rig import Reading


class PlainTags:
    def open(self):
        pass

    def close(self):
        pass

    def begin(self, seed):
        pass

    def read(self, names):
        return {name: self.values[name] for name in names}

    def write(self, values):
        self.values |= values

    def nearest(self, name, value, low, high):
        return min(max(value, low), high)

    def inspect(self, names):
        return [Reading(name, self.values.get(name)) for name in names]
