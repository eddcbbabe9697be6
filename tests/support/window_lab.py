"""The studies of a lab that types its results into the window."""

PROMPT = "Empty and <b>charge</b> the reactor\n& close the lid"
LAB = """
[results]
yield = { unit = "mol", range = [0, 0.8], noise = 0.002 }
colour = { unit = "<i>APHA", range = [0, 10] }

[context]
assay = { unit = "%", range = [90, 100] }       # of the lot

[parameters]
heat = { low = 40, high = 90, unit = "°C" }
solvent = { choices = ["water", "ethanol"] }

[objective]
maximize = "yield"
unit = "mol"

[constraints.pale]
signal = "colour"
high = 4

[search]
strategy = "best_measured"
budget = 3
"""
BY_HAND = f"""
format = 1
name = "By hand"
rig.driver = "manual"
{LAB}"""
OWN_DEVICE = f'''
format = 1
name = "Pilot reactor"
rig = {{ driver = "Mine.py", options = {{ port = "COM3" }} }}
experiment = {{ sample_time_s = 60, steps = 60, prompt = """{PROMPT}""" }}

[signals]
T = {{ unit = "°C", range = [20, 100] }}
C = {{ unit = "mol/L", range = [0, 0.6], sampled = true }}
{LAB}pending = 2
'''
