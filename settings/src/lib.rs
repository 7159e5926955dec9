//! Reads TOML files as people write them, and says where they are wrong.
