"""Simulated campaigns kept as JSON, so that a long benchmark can be stopped and taken up again."""

import json

from labtuner.repeat_campaign import simulate_campaign


def saved_campaign(folder, label, study, run=simulate_campaign):
    """For each trial: its tuning, objective and feasibility, and the tuning recommended after it, or None."""
    path = folder / f"{label}-{study.search.seed}.json"
    if not path.exists():
        simulation = run(study)
        trials = [
            {
                "tuning": trial.tuning,
                "objective": trial.score.objective,
                "feasible": trial.score.feasible,
                "recommended": getattr(simulation.recommended(trial.number), "tuning", None),
            }
            for trial in simulation.trials
        ]
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(trials), encoding="utf-8")
    return json.loads(path.read_text(encoding="utf-8"))
