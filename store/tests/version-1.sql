-- A store of schema version 1. Every later release must open it, so this file never changes.
PRAGMA application_id = 1180123481;
PRAGMA user_version = 1;
CREATE TABLE documents (
    name     TEXT PRIMARY KEY,
    changed  INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    content  BLOB NOT NULL
);
INSERT INTO documents VALUES ('greeting', 1790000000, 907060870, CAST('hello' AS BLOB));
INSERT INTO documents VALUES ('subscribers', 1790000000, 2175229516, CAST('{"sites":[{"id":"Town","name":"Town","parent":null,"down":[0,900000000],"up":[0,800000000],"virtual":false},{"id":"m1","name":"Mast","parent":0,"down":[0,0],"up":[0,0],"virtual":true}],"circuits":[{"id":"home","name":"Café","parent":1,"down":[1000000,7000000],"up":[0,2000000],"addresses":["198.18.2.1/32","2001:db8:1::/56"]}]}' AS BLOB));
