BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('v3.2.0.a');
CREATE TABLE studies (
	study_id INTEGER NOT NULL, 
	study_name VARCHAR(512) NOT NULL, 
	PRIMARY KEY (study_id)
);
INSERT INTO "studies" VALUES(1,'Walk/advt');
CREATE TABLE study_directions (
	study_direction_id INTEGER NOT NULL, 
	direction VARCHAR(8) NOT NULL, 
	study_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	PRIMARY KEY (study_direction_id), 
	UNIQUE (study_id, objective), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_directions" VALUES(1,'MAXIMIZE',1,0);
CREATE TABLE study_system_attributes (
	study_system_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_system_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
CREATE TABLE study_user_attributes (
	study_user_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_user_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_user_attributes" VALUES(1,1,'settings','{"problem": "Walk", "variant": "default", "solver": "advt", "seed": 1000, "problem code": "f7d0db1900182e6f", "solver.actions": "VoronoiTree", "solver.observations": "ObservationMatching", "problem.discount": 0.95, "problem.horizon": 6, "problem.rollout_steps": 10, "problem.noise": 0.2, "problem.cost": 1.0, "solver.backup": "bellman", "solver.reuse": true, "solver.simulations": 50, "solver.max_depth": 5, "solver.particles": 100, "solver.exploration": null, "solver.lipschitz": null, "solver.random_rollout": null, "solver.heuristic_weight": 1.0, "solver.scenarios": 1, "solver.prior_visits": 0.0, "solver.min_visits": 1.0, "solver.refresh_below": 32.0, "solver.capacity": null, "solver.batching": "auto", "solver.refinement": 2.0, "solver.boundary_points": 12, "solver.walk_steps": 10, "solver.bisect": false, "solver.pull": 0.0, "solver.rest_action": null, "solver.delta": null, "format": 1, "episodes": 2, "ranges": {"exploration": [0.225, 14.4, 1.8], "lipschitz": [0.225, 14.4, 1.8], "refinement": [0.25, 16.0, 2.0], "min_visits": [1.0, 30.0, 1.0]}}');
INSERT INTO "study_user_attributes" VALUES(2,1,'final round','{"0": -1.3055448524805318, "1": -0.3763124110549688}');
CREATE TABLE trial_heartbeats (
	trial_heartbeat_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	heartbeat DATETIME NOT NULL, 
	PRIMARY KEY (trial_heartbeat_id), 
	UNIQUE (trial_id), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_intermediate_values (
	trial_intermediate_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	intermediate_value FLOAT, 
	intermediate_value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_intermediate_value_id), 
	UNIQUE (trial_id, step), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_params (
	param_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	param_name VARCHAR(512), 
	param_value FLOAT, 
	distribution_json TEXT, 
	PRIMARY KEY (param_id), 
	UNIQUE (trial_id, param_name), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_params" VALUES(1,1,'exploration',1.8,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.225, "high": 14.4, "log": true}}');
INSERT INTO "trial_params" VALUES(2,1,'lipschitz',1.8,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.225, "high": 14.4, "log": true}}');
INSERT INTO "trial_params" VALUES(3,1,'refinement',2.0,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.25, "high": 16.0, "log": true}}');
INSERT INTO "trial_params" VALUES(4,1,'min_visits',1.0,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1.0, "high": 30.0, "log": true}}');
INSERT INTO "trial_params" VALUES(5,2,'exploration',3.41,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.225, "high": 14.4, "log": true}}');
INSERT INTO "trial_params" VALUES(6,2,'lipschitz',0.363,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.225, "high": 14.4, "log": true}}');
INSERT INTO "trial_params" VALUES(7,2,'refinement',13.0,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.25, "high": 16.0, "log": true}}');
INSERT INTO "trial_params" VALUES(8,2,'min_visits',5.16,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1.0, "high": 30.0, "log": true}}');
CREATE TABLE trial_system_attributes (
	trial_system_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_system_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_user_attributes (
	trial_user_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_user_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_values (
	trial_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	value FLOAT, 
	value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_value_id), 
	UNIQUE (trial_id, objective), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_values" VALUES(1,1,0,-4.20850165933370601312e-01,'FINITE');
INSERT INTO "trial_values" VALUES(2,2,0,-1.57707383620671448554e+00,'FINITE');
CREATE TABLE trials (
	trial_id INTEGER NOT NULL, 
	number INTEGER, 
	study_id INTEGER, 
	state VARCHAR(8) NOT NULL, 
	datetime_start DATETIME, 
	datetime_complete DATETIME, 
	PRIMARY KEY (trial_id), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "trials" VALUES(1,0,1,'COMPLETE','2026-12-20 03:40:28.878744','2026-12-20 03:40:28.878744');
INSERT INTO "trials" VALUES(2,1,1,'COMPLETE','2026-12-20 03:40:28.903956','2026-12-20 03:40:28.903956');
CREATE TABLE version_info (
	version_info_id INTEGER NOT NULL, 
	schema_version INTEGER, 
	library_version VARCHAR(256), 
	PRIMARY KEY (version_info_id), 
	CHECK (version_info_id=1)
);
INSERT INTO "version_info" VALUES(1,12,'5.1.0');
CREATE UNIQUE INDEX ix_studies_study_name ON studies (study_name);
CREATE INDEX ix_trials_study_id ON trials (study_id);
COMMIT;
