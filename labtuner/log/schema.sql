-- Format 1. Times are ISO 8601 in UTC. Columns marked JSON hold the records of labtuner/records.py.

-- state, plant, original, present, applied, before_applying, rig, memo, code, "plan N" and "model N" for trial N,
-- adapted defaults, only tuning, trade-offs, context, and "told N" with what the lab has told of trial N; each value is JSON
CREATE TABLE facts (key TEXT PRIMARY KEY, value TEXT NOT NULL);

-- The last row is the study as it stands.
CREATE TABLE studies (
    id INTEGER PRIMARY KEY, time TEXT NOT NULL, source TEXT NOT NULL, folder TEXT NOT NULL, toml TEXT NOT NULL
);

-- A row whenever the log is taken up by other library versions (JSON).
CREATE TABLE versions (id INTEGER PRIMARY KEY, time TEXT NOT NULL, versions TEXT NOT NULL);

CREATE TABLE trials (
    number INTEGER PRIMARY KEY,
    status TEXT NOT NULL,
    origin TEXT NOT NULL,
    repeats INTEGER REFERENCES trials,
    requested TEXT NOT NULL,  -- JSON, stored before it is sent
    tuning TEXT NOT NULL,     -- JSON, as the rig took it
    prediction TEXT,          -- JSON, less its trace
    score TEXT,               -- JSON
    trip TEXT NOT NULL DEFAULT '',
    excluded INTEGER NOT NULL DEFAULT 0,
    note TEXT NOT NULL DEFAULT '',
    started_at TEXT NOT NULL,
    finished_at TEXT NOT NULL DEFAULT ''
);

-- Apart from trials, which are read far more often.
CREATE TABLE predicted_traces (trial INTEGER PRIMARY KEY REFERENCES trials, trace TEXT NOT NULL);

-- One experiment, or with no trial a recording: imported, or with replicate 0 made while operating.
-- Abandoned runs are kept but never scored.
CREATE TABLE runs (
    id INTEGER PRIMARY KEY,
    trial INTEGER REFERENCES trials,
    replicate INTEGER NOT NULL,
    status TEXT NOT NULL,     -- running, abandoned, completed, tripped
    signals TEXT NOT NULL,    -- JSON: the order of each sample's values
    source TEXT NOT NULL DEFAULT '',
    late_samples INTEGER NOT NULL DEFAULT 0,
    failed_solves INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX runs_by_trial ON runs (trial);

CREATE TABLE samples (
    run INTEGER NOT NULL REFERENCES runs,
    step INTEGER NOT NULL,
    time_s REAL NOT NULL,
    flags INTEGER NOT NULL,   -- 1 late, 2 the solve failed
    signals BLOB NOT NULL,    -- little-endian float64, which unlike REAL keeps NaN
    PRIMARY KEY (run, step)
) WITHOUT ROWID;

-- A hosted controller's inputs during an experiment are in samples instead.
CREATE TABLE writes (
    id INTEGER PRIMARY KEY, time TEXT NOT NULL, trial INTEGER, name TEXT NOT NULL, value REAL, reason TEXT NOT NULL
);

CREATE TABLE events (
    id INTEGER PRIMARY KEY, time TEXT NOT NULL, level TEXT NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL,
    trial INTEGER
);

-- The search's answers (JSON), each with a digest of the evidence that it rests on.
CREATE TABLE advice (id INTEGER PRIMARY KEY, time TEXT NOT NULL, basis TEXT NOT NULL, advice TEXT NOT NULL);

CREATE TABLE rejections (id INTEGER PRIMARY KEY, time TEXT NOT NULL, tuning TEXT NOT NULL);
