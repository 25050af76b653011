"""Several states of one network: periods, and the network after each of its outages."""
