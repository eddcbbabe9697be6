"""The example `cascade` in a simulated PLC that passes for a real one, and notes each request to write."""

from labtuner.sim.plc import simulated_tags

from labtuner.study import load_study

PRESENT = {"reactor_Kp": 0.6, "reactor_Ti": 5.0, "jacket_Kp": 0.4, "jacket_Ti": 2.0}
TIGHT = {"reactor_Kp": 1.2, "reactor_Ti": 4.0, "jacket_Kp": 1.5, "jacket_Ti": 1.0}


def cascade(url="modbus://127.0.0.1:5020", **overrides):
    """Keys are written with `__` for the dot."""
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return load_study("cascade", {"rig.read_back_s": 0.05, "rig.speed": "max"} | changes, url)


class WatchedPlc:
    """`SteppedTags`."""

    description, simulated = "two loops in a PLC", False

    def __init__(self, study):
        self.plc, self.requests = simulated_tags(study), []
        self.taking = dict
        """Makes of a request what the PLC stores. It may raise."""
        for method in ("open", "close", "begin", "advance", "read", "nearest", "inspect"):
            setattr(self, method, getattr(self.plc, method))

    def write(self, values):
        self.requests.append(dict(values))
        self.plc.write(self.taking(values))

    @property
    def tuning(self):
        return self.plc.read(list(PRESENT))

    def loops_written(self):
        """The loop of each request with a tuning in it, since this was last asked."""
        requests, self.requests = self.requests, []
        loops = [{name.split("_")[0] for name in each if name in PRESENT} for each in requests]
        return ["+".join(each) for each in loops if each]
