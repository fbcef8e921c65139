-- The tables that f6fba33 and 10865b9 both make. A row's id is its key, unless that is longer than 2,000 bytes.
CREATE TABLE mcx_format (version integer NOT NULL);
CREATE TABLE mcx_state (id bytea PRIMARY KEY, key bytea NOT NULL, expires bigint, value bytea NOT NULL);
CREATE TABLE mcx_host (LIKE mcx_state INCLUDING ALL);
CREATE INDEX mcx_state_expires ON mcx_state (expires) WHERE expires IS NOT NULL;
CREATE TABLE mcx_timers (id bytea PRIMARY KEY, key bytea NOT NULL, due bigint NOT NULL);
CREATE INDEX mcx_timers_due ON mcx_timers (due);
INSERT INTO mcx_format VALUES (1);
