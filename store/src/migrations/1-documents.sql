CREATE TABLE documents (
    name     TEXT PRIMARY KEY,
    changed  INTEGER NOT NULL, -- Unix time, in seconds
    checksum INTEGER NOT NULL, -- CRC-32 of content
    content  BLOB NOT NULL
);
