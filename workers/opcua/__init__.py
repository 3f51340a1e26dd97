"""OPC UA, by asyncua: a client for real reactors, and a server for simulated ones. Imported only when used."""
