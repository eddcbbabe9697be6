"""Simulated campaigns kept as JSON, so that a long benchmark can be stopped and taken up again."""

import json

from labtuner.campaign.repeat.simulation import simulate_campaign


def saved_campaign(folder, label, study, run=simulate_campaign):
    """Runs the campaign unless it is saved already, and returns a dictionary for each trial.

    Its `recommended` is the tuning that was recommended after that trial, or None.
    """
    path = campaign_path(folder, label, study.search.seed)
    if not path.exists():
        simulation = run(study)
        trials = [
            {
                "tuning": trial.tuning,
                "objective": trial.score.objective,
                "feasible": trial.score.feasible,
                "margins": trial.score.margins,
                "cpu_s": cpu_s,
                "recommended": getattr(simulation.recommended(trial.number), "tuning", None),
            }
            for trial, cpu_s in zip(simulation.trials, simulation.cpu_s, strict=True)
        ]
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(trials), encoding="utf-8")
    return json.loads(path.read_text(encoding="utf-8"))


def campaign_path(folder, label, seed):
    return folder / f"{label}-{seed}.json"
