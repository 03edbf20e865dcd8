CREATE TABLE memo_store (key bytea PRIMARY KEY, value bytea NOT NULL, expires timestamptz);
COMMENT ON TABLE memo_store IS 'memo store, format 1';
INSERT INTO memo_store VALUES ('kept', '1', NULL), ('later', '2', '2200-01-01'), ('expired', '3', '2000-01-01');
