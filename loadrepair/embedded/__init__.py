"""The PostgreSQL and Valkey servers that run under LOADREPAIR_HOME when no URL is given."""
